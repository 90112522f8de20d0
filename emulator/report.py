"""What the lab's commands show a person."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from emulator.lab import Lab

DELAY_NOTES = {
    "netem": "netem adds each link's delay.",
    "router": "This kernel has no netem, so the routers' queues add each link's delay.",
    "none": "Links have no delay: this kernel has no netem, and only scapy routers can stand in for it.",
}
_WIDTH_OF_A_FILE = 200


def console(stderr: bool = False) -> Console:
    """Names of sites are shown as they are, never read as markup."""
    screen = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not screen.is_terminal:
        screen.width = _WIDTH_OF_A_FILE
    return screen


def table(headings: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> Padding:
    """A heading that starts with `>` aligns its column to the right."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in headings:
        grid.add_column(
            heading.lstrip(">"), justify="right" if heading[:1] == ">" else "left", overflow="fold"
        )
    for row in rows:
        grid.add_row(*row)
    return Padding(grid, (1, 0, 1, 3), expand=False)


def describe_lab(lab: "Lab") -> None:
    state, screen = lab.state, console()
    screen.print(
        f"Lab {lab.name!r} is up: {len(lab.layout.sites)} sites with {state.router} routers, "
        f"{len(lab.layout.links)} links, {len(state.hosts)} hosts.",
        style="bold",
    )
    screen.print(DELAY_NOTES[state.delay])
    rows = [
        (name, str(it.qos), str(lab.address(name)), it.site, lab.host(it.site), lab.router(it.site))
        for name, it in lab.instances.items()
    ]
    screen.print(table(("instance", ">class", "address", "site", "host", "router"), rows))
    screen.print(f"Configs and logs are in {lab.folder}. Next: megate-lab trace, exec, prompt, fail or down.")
