from emulator.cli.options import DEFAULT_NAME, LinkArgument, NameOption


def command(link: LinkArgument, name: NameOption = DEFAULT_NAME) -> None:
    """Bring a failed link back.

    Example: megate-lab restore 0:2
    """
    from emulator.lab import Lab

    lab = Lab(name)
    a, b = lab.topology.parse_link(link)
    lab.restore(a, b)
    print(f"The link between {a} and {b} is up.")
