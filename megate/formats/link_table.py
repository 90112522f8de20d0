"""A spreadsheet's list of links."""

import numpy as np

from megate.formats.network import Link, Network, Site
from megate.formats.source import Source
from megate.formats.table import Field, Table, has_fields, read_table
from megate.formats.units import DELAY, NUMBER, PROBABILITY, RATE

NAME = "CSV list of links"
MAX_LINKS = 1_000_000

_SOURCE = Field(
    "source",
    ("src", "from", "sitea", "aend", "nodea", "site1", "node1", "srcsite", "sourcesite", "fromsite", "a"),
)
_TARGET = Field(
    "target",
    (
        "dst",
        "to",
        "destination",
        "dest",
        "siteb",
        "sitez",
        "bend",
        "zend",
        "nodeb",
        "site2",
        "node2",
        "dstsite",
        "destinationsite",
        "targetsite",
        "tosite",
        "b",
        "z",
    ),
)
_CAPACITY = Field("capacity", ("bandwidth", "speed", "linkspeed", "bw", ""), RATE)
_LATENCY = Field("latency", ("delay",), DELAY)
_COST = Field("cost", (), NUMBER)
_RISK = Field("failure_probability", (), PROBABILITY)
_FIELDS = (_SOURCE, _TARGET, _CAPACITY, _LATENCY, _COST, _RISK)


def recognises(source: Source) -> bool:
    return has_fields(source, _FIELDS)


def read_network(source: Source) -> Network:
    table = read_table(source, _FIELDS)
    if table.get(Field("src")) and table.get(Field("src_site")):
        raise source.error("this is a table of flows; the topology comes first")
    if len(table) > MAX_LINKS:
        raise source.error(f"{len(table):,} links are more than the limit of {MAX_LINKS:,}")
    ends = list(zip(*(table.require(field).names().to_pylist() for field in (_SOURCE, _TARGET)), strict=True))
    listed = set(ends)
    values = zip(
        _optional(table, _CAPACITY, source.assume.capacity_unit),
        *(_optional(table, field) for field in (_LATENCY, _COST, _RISK)),
        strict=True,
    )
    links = [Link(a, b, "", (b, a) not in listed, *rest) for (a, b), rest in zip(ends, values, strict=True)]
    network = Network(
        [Site(name, "") for name in dict.fromkeys(name for pair in ends for name in pair)], links
    )
    if two_way := sum(link.two_way for link in links):
        network.assumptions.append(
            f"Links listed in one direction are taken to run both ways: {two_way} of {len(links)}."
        )
    return network


def _optional(table: Table, field: Field, unit: float | None = None) -> list[float | None]:
    if (column := table.get(field)) is None or field.quantity is None:
        return [None] * len(table)
    return [
        None if np.isnan(value) else value for value in column.numbers(field.quantity, unit, np.nan).tolist()
    ]
