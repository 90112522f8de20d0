"""What the attributes of nodes and edges mean, alike in node-link JSON, GraphML and GML."""

import re
from collections.abc import Iterable, Mapping

from megate.errors import InputError
from megate.formats.geography import parse_coordinates
from megate.formats.network import Link, Network, Site
from megate.formats.source import Source
from megate.formats.units import DELAY, NUMBER, PROBABILITY, RATE, Quantity, quoted

Attributes = Mapping[str, object]

_MAX_SITE_NUMBER = 0xFFFF
_RATE_IN_LABEL = re.compile(
    r"(?<![\w.,])(?:(\d{1,3}) ?[x*] ?)?(\d{1,6}(?:[.,]\d{1,6})?) ?([kmgt])(?:b(?:it)?s?(?:ps|/s)?|ig(?:abit)?e?|b?e)?\b",
    re.I,
)
_CARRIER_IN_LABEL = re.compile(r"(?<![a-z\d])(?:(\d{1,3}) ?[x*] ?)?(oc|stm|ds|t|e)[- ]?(\d{1,3})c?\b", re.I)
_MBPS_PER_LEVEL = {"oc": 51.84, "stm": 155.52}
_CARRIERS = {"t1": 1.544, "ds1": 1.544, "e1": 2.048, "e3": 34.368, "t3": 44.736, "ds3": 44.736}


def network_of(
    source: Source,
    nodes: Iterable[tuple[str, Attributes]],
    edges: Iterable[tuple[str, Attributes, bool]],
) -> Network:
    """Nodes come as (place, attributes), and edges as (place, attributes, whether two-way)."""
    network = Network([], [])
    for place, attributes in nodes:
        with source.at(place):
            network.sites.append(_site(place, _folded(attributes)))
    labelled = 0
    for place, attributes, two_way in edges:
        edge = _folded(attributes)
        with source.at(place):
            mbps = _stated_capacity(edge, source.assume.capacity_unit or 1.0)
            if mbps is None and (mbps := speed_in_label(str(edge.get("linklabel", "")))):
                labelled += 1
            network.links.append(_link(place, edge, two_way, mbps))
    if labelled:
        network.assumptions.append(
            f"Capacity is read from the label on {labelled} of {len(network.links)} links."
        )
    return network


def speed_in_label(label: str) -> float | None:
    """The Mbit/s that a map's legend names, as in `OC-192c`, `2 x 10 GE` or `T3`; the lowest of several."""
    speeds = [
        int(count or 1) * RATE.parse(number.replace(",", ".") + prefix)
        for count, number, prefix in _RATE_IN_LABEL.findall(label)
    ]
    for count, family, level in _CARRIER_IN_LABEL.findall(label.lower()):
        speeds.append(
            int(count or 1) * _CARRIERS.get(family + level, _MBPS_PER_LEVEL.get(family, 0) * int(level))
        )
    return min(filter(None, speeds), default=None)


def _folded(attributes: Attributes) -> Attributes:
    return {key.strip().lower(): value for key, value in attributes.items() if value not in (None, "")}


def _name(attributes: Attributes, key: str) -> str:
    if key not in attributes:
        raise InputError(f"{key!r} is missing")
    if not isinstance(attributes[key], str | int | float):
        raise InputError(f"expected text or a number as {key!r}, found {quoted(attributes[key])}")
    return str(attributes[key]).strip()


def _first(attributes: Attributes, *keys: str) -> object:
    return next((attributes[key] for key in keys if key in attributes), None)


def _site(place: str, node: Attributes) -> Site:
    longitude, latitude = _first(node, "longitude", "lon"), _first(node, "latitude", "lat")
    label = str(_first(node, "label", "name") or "").strip()
    return Site(
        _name(node, "id"),
        place,
        label=None
        if label == "None"
        else label.encode(errors="replace").decode(),  # the Zoo's word for no label
        coordinates=None if None in (longitude, latitude) else parse_coordinates(longitude, latitude),
        number=_site_number(node["site_id"]) if "site_id" in node else None,
    )


def _site_number(value: object) -> int:
    if not re.fullmatch("[0-9]{1,5}", str(value)) or not 1 <= int(str(value)) <= _MAX_SITE_NUMBER:
        raise InputError(f"expected a site_id from 1 to {_MAX_SITE_NUMBER}, found {quoted(value)}")
    return int(str(value))


def _value(edge: Attributes, quantity: Quantity, *keys: str, unit: float = 1.0) -> float | None:
    for key in keys:
        if key in edge:
            try:
                return quantity.parse(edge[key], unit)
            except InputError as error:
                raise InputError(error.cause, place=key) from None
    return None


def _stated_capacity(edge: Attributes, unit: float) -> float | None:
    if (mbps := _value(edge, RATE, "capacity", "bandwidth", unit=unit)) is not None:
        return mbps
    if mbps := _value(edge, RATE, "linkspeedraw", unit=RATE.units["bps"]):
        return mbps
    return speed_in_label(f"{edge.get('linkspeed', '')} {edge.get('linkspeedunits', '')}")


def _link(place: str, edge: Attributes, two_way: bool, mbps: float | None) -> Link:
    return Link(
        _name(edge, "source"),
        _name(edge, "target"),
        place,
        two_way,
        mbps,
        latency_ms=_value(edge, DELAY, "latency_ms", "latency", "delay"),
        cost=_value(edge, NUMBER, "cost"),
        failure_probability=_value(edge, PROBABILITY, "failure_probability"),
    )
