"""The flags and tables that compare, simulate and report share."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Literal

import typer

from megate.schemes import find_scheme

SchemesOption = Annotated[
    list[str] | None,
    typer.Option("--scheme", metavar="NAME[,NAME]", help="The schemes to run; may be repeated."),
]
SharedTunnelsOption = Annotated[
    str | None,
    typer.Option(
        "--tunnels",
        metavar="K|auto",
        help="Paths per site pair, the same for all: 4 by default. With auto, those that can add paths do.",
    ),
]
OfferOption = Annotated[
    Literal["granted", "all"],
    typer.Option("--offer", help="What hosts send: their granted rates, or all of their demand."),
]
DEFAULT_TIME_LIMIT = 120.0  # for each solve, so that one slow scheme does not hold up the rest


def scheme_names(given: list[str] | None, default: Sequence[str]) -> list[str]:
    names = [name.strip() for text in given or default for name in text.split(",")]
    for name in names:
        find_scheme(name)
    return names


def figure(value: float | None, form: str, unit: str = "") -> str:
    return "–" if value is None else format(value, form) + unit


def seconds_text(seconds: float) -> str:
    return f"{seconds:,.3f} s" if seconds < 10 else f"{seconds:,.1f} s"


def print_table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Figures align right. The last cell of a short row is a message, which runs on over the rest."""
    lines = [heads, *rows]
    widths = [max(len(line[at]) for line in lines if len(line) == len(heads)) for at in range(len(heads))]
    first = max(len(line[0]) for line in lines)
    for name, *cells in lines:
        if len(cells) == len(heads) - 1:
            cells = [cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True)]
        print("  ".join([name.ljust(first), *cells]).rstrip())
