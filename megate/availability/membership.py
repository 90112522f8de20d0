"""Which flows belong to which demand."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from megate.availability.demands import Demand
from megate.availability.layouts import Traffic
from megate.errors import InputError, did_you_mean
from megate.model import Flows, Topology
from megate.model.arrays import Ints

_NOBODY = -1


def traffic_of(demands: Sequence[Demand], topology: Topology, flows: Flows) -> dict[str, list[Traffic]]:
    """The flows of each pair of each demand.

    The column `demand` names a flow's. Without that column a flow belongs to the first demand for its sites.
    """
    if not demands:
        return {}
    sites, named = len(topology.sites), "demand" in flows.extra
    key = flows.src_site.astype(np.int64) * sites + flows.dst_site
    if named:
        key += _positions(flows, [demand.name for demand in demands]) * sites**2
    slots: dict[int, int] = {}
    pairs = [(at, pair) for at, demand in enumerate(demands) for pair in demand.pairs]
    for slot, (at, pair) in enumerate(pairs):
        if {pair.src, pair.dst} <= topology.site_index.keys():
            ends = topology.site_index[pair.src] * sites + topology.site_index[pair.dst]
            slots.setdefault(ends + at * sites**2 * named, slot)
    found = pc.index_in(key, pa.array(slots.keys(), pa.int64())).fill_null(_NOBODY).to_numpy()
    rows = np.flatnonzero(found != _NOBODY)
    slot_of_row = np.array(list(slots.values()), np.int64)[found[rows]]
    cuts = np.cumsum(np.bincount(slot_of_row, minlength=len(pairs)))[:-1]
    traffic: dict[str, list[Traffic]] = {demand.name: [] for demand in demands}
    for (at, pair), own in zip(
        pairs, np.split(rows[np.argsort(slot_of_row, kind="stable")], cuts), strict=True
    ):
        mbps = flows.mbps[own]
        traffic[demands[at].name].append(Traffic(own, mbps * (pair.mbps / max(mbps.sum(), pair.mbps))))
    return traffic


def _positions(flows: Flows, names: list[str]) -> Ints:
    column = pa.array(flows.extra["demand"], pa.string()).fill_null("")
    found = pc.index_in(column, pa.array(["", *names]))
    for unknown in column.filter(found.is_null())[:1].to_pylist():
        raise InputError(
            f"a flow names the demand {unknown!r}, which is not declared{did_you_mean(unknown, names)}"
        )
    positions: Ints = found.to_numpy().astype(np.int64) - 1
    return positions
