"""The endpoint stage: turn the Mbit/s of each tunnel into whole flows (the paper's MaxEndpointFlow)."""

from dataclasses import dataclass

import numpy as np

from megate.jit import kernel
from megate.model import NO_PATH, Tunnels
from megate.model.arrays import Floats, Ints, offsets_of
from megate.solving.allocation import Allocation, least_by_pair
from megate.solving.fastssp import ROUNDING, pack
from megate.solving.problem import Demand


@dataclass(eq=False)
class Placement:
    """The tunnel of each of a demand's flows, or NO_PATH, and the capacity that they leave."""

    demand: Demand
    tunnels: Tunnels
    tunnel_of_flow: Ints
    room: Floats

    @property
    def carried(self) -> float:
        return float(self.demand.flow_mbps.sum(where=self.tunnel_of_flow != NO_PATH))


def place_flows(demand: Demand, allocation: Allocation, capacity: Floats) -> Placement:
    """FastSSP on each pair's tunnels in order of weight. Flows stay where they are held if there is room."""
    tunnels, size, room = allocation.tunnels, demand.flow_mbps, allocation.mbps
    count = len(tunnels.paths)
    first, by_weight = _used_by_weight(tunnels, room, demand)
    if allocation.held is None:
        chosen = pack(demand.flow_pair, size, first, by_weight, room)
    else:
        chosen = pack(allocation.held, size, np.arange(count + 1), np.arange(count), room)
        free = np.flatnonzero(chosen == NO_PATH)
        room = room - tunnel_load(chosen, size, count)
        chosen[free] = pack(demand.flow_pair[free], size[free], first, by_weight, room)
    load = tunnels.paths.load(tunnel_load(chosen, size, count), len(capacity))
    return Placement(demand, tunnels, chosen, capacity - load)


def _used_by_weight(tunnels: Tunnels, mbps: Floats, demand: Demand) -> tuple[Ints, Ints]:
    used = np.flatnonzero(mbps > 0)
    pair = tunnels.pair_of_path[used]
    counts = np.bincount(pair, minlength=len(tunnels))
    split = counts[pair] > 1
    used[split] = used[split][
        np.lexsort((tunnels.paths.take(used[split]).total(demand.link_weight), pair[split]))
    ]
    return offsets_of(counts), used


def fit_leftovers(placement: Placement) -> None:
    """Give each flow without a tunnel, largest first, the lightest of its pair's that has room for it.

    Afterwards no refused flow fits on any tunnel, so a lower class cannot take what it could have used.
    """
    demand, tunnels, paths = placement.demand, placement.tunnels, placement.tunnels.paths
    waiting = np.flatnonzero(placement.tunnel_of_flow == NO_PATH)
    widest = -least_by_pair(tunnels, -paths.bottleneck(np.maximum(placement.room, 0.0)))
    waiting = waiting[demand.flow_mbps[waiting] <= widest[demand.flow_pair[waiting]] * ROUNDING]
    _fit(
        waiting[np.argsort(-demand.flow_mbps[waiting], kind="stable")],
        demand.flow_pair,
        demand.flow_mbps,
        tunnels.first,
        paths.offsets,
        paths.links,
        demand.link_weight,
        placement.room,
        placement.tunnel_of_flow,
    )


@kernel
def tunnel_load(tunnel_of_flow: Ints, size: Floats, tunnel_count: int) -> Floats:
    load = np.zeros(tunnel_count + 1)  # NO_PATH, as an index, is the spare last place
    for flow in range(len(size)):
        load[tunnel_of_flow[flow]] += size[flow]
    return load[:tunnel_count]


@kernel
def lightest_with_room(
    size: float, start: int, stop: int, offsets: Ints, links: Ints, link_weight: Floats, room: Floats
) -> int:
    """The best of the tunnels `start` up to `stop` for a flow of this size, or NO_PATH."""
    best, best_weight = NO_PATH, np.inf
    for tunnel in range(start, stop):
        weight = 0.0
        for at in range(offsets[tunnel], offsets[tunnel + 1]):
            if size > max(room[links[at]], 0.0) * ROUNDING:
                weight = np.inf
                break
            weight += link_weight[links[at]]
        if weight < best_weight:
            best, best_weight = tunnel, weight
    return best


@kernel
def _fit(
    waiting: Ints,
    pair: Ints,
    size: Floats,
    first: Ints,
    offsets: Ints,
    links: Ints,
    link_weight: Floats,
    room: Floats,
    chosen: Ints,
) -> None:
    for flow in waiting:
        start, stop = first[pair[flow]], first[pair[flow] + 1]
        chosen[flow] = lightest_with_room(size[flow], start, stop, offsets, links, link_weight, room)
        if chosen[flow] != NO_PATH:
            for at in range(offsets[chosen[flow]], offsets[chosen[flow] + 1]):
                room[links[at]] -= size[flow]
