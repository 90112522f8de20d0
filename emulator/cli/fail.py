from emulator.cli.options import DEFAULT_NAME, LinkArgument, NameOption


def command(link: LinkArgument, name: NameOption = DEFAULT_NAME) -> None:
    """Take a link down, in both directions.

    Example: megate-lab fail 0:2
    """
    from emulator.lab import Lab

    lab = Lab(name)
    a, b = lab.topology.parse_link(link)
    lab.fail(a, b)
    print(f"The link between {a} and {b} is down.")
