from emulator.cli.options import DEFAULT_NAME, NameOption


def command(name: NameOption = DEFAULT_NAME) -> None:
    """Open the Mininet prompt on a lab, with trace, fail and restore added. The lab stays up afterwards.

    Example: megate-lab prompt
    """
    from emulator.lab import Lab

    lab = Lab(name)
    from emulator.prompt import interact  # a lab that is up proves that Mininet is there

    interact(lab)
