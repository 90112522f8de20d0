from typing import Annotated

import typer

from megate.cli.common import TopologyArgument
from megate.cli.inputs import AssumeOption, load_topology


def command(
    topology: TopologyArgument,
    site: Annotated[str, typer.Argument(metavar="SITE", help="Whose switch.")],
    assume: AssumeOption = None,
) -> None:
    """Print a site's table entries for the P4 router, as simple_switch_CLI reads them. Needs no root.

    Example: megate-lab entries b4 3
    """
    from emulator.routers.p4_entries import entries_from_topology

    print(*entries_from_topology(load_topology(topology, assume), site), sep="\n")
