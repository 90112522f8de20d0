"""A spreadsheet's traffic matrix: sources down the first column, destinations along the header."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from megate.formats.delimited import find_header
from megate.formats.matrices import Matrices
from megate.formats.site_names import SiteNames
from megate.formats.source import Source
from megate.formats.table import Table, read_under
from megate.formats.units import RATE, quoted
from megate.model import Topology
from megate.model.arrays import Floats, Ints

NAME = "CSV matrix"


def recognises(source: Source) -> bool:
    """Any other table: only the topology can tell whether its header names sites."""
    return not source.head.lstrip().startswith(("{", "<")) and bool(
        find_header(source, lambda cells: len(cells) > 2)
    )


def read_demands(source: Source, topology: Topology) -> Matrices:
    sites = SiteNames(topology)

    def names_sites(cells: list[str]) -> bool:
        return 2 * sum(sites.get(cell) is not None for cell in cells[1:]) > len(list(filter(None, cells[1:])))

    if not (header := find_header(source, names_sites)):
        raise source.error(
            "found no header line: a flow table has the columns src, dst, src_site, dst_site and mbps, "
            f"and a matrix has sites of {topology.name} along its top and down its first column"
        )
    table = read_under(source, header)
    filled = [
        at
        for at in range(1, len(header.cells))
        if header.cells[at] or pc.any(pc.not_equal(table.columns[at], "")).as_py()
    ]
    with source.at(f"line {header.line}"):
        dst = np.array([sites.find(header.cells[at]) for at in filled])
    if (twice := _second_mention(dst)) is not None:
        raise source.error(f"{quoted(header.cells[filled[twice]])} heads two columns", f"line {header.line}")
    src = table.column(0).look_up(sites.find)
    if (twice := _second_mention(src)) is not None:
        raise source.error(f"{quoted(topology.sites[src[twice]])} heads two rows", table.place_of(twice))
    return Matrices.dense(src, dst, _cells(table, filled)[None])


def _second_mention(sites: Ints) -> int | None:
    later = np.setdiff1d(np.arange(len(sites)), np.unique(sites, return_index=True)[1])
    return int(later[0]) if len(later) else None


def _cells(table: Table, columns: list[int]) -> Floats:
    """All cells are read as one column, so that they settle on one decimal mark. A dash means 0."""
    values = pa.chunked_array([chunk for at in columns for chunk in table.columns[at].chunks], pa.string())
    cells = replace(
        table.column(0),
        values=pc.if_else(pc.is_in(pc.utf8_trim_whitespace(values), pa.array(["-", "–"])), "", values),
        place_of=lambda cell: table.column(columns[cell // len(table)]).place_of(cell % len(table)),
    )
    return cells.numbers(RATE, table.source.assume.demand_unit, blank=0.0).reshape(len(columns), len(table)).T
