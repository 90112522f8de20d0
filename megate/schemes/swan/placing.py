"""From divisible traffic to whole flows, each on one tunnel."""

from dataclasses import replace

import numpy as np

from megate.jit import kernel
from megate.model import NO_PATH, Plan
from megate.model.arrays import Floats, Ints, sum_by
from megate.schemes.swan.filling import split_fairly
from megate.solving.allocation import Allocation
from megate.solving.endpoints import fit_leftovers, place_flows
from megate.solving.problem import Demand
from megate.tunnels.merge import locate


def choose_tunnels(
    demand: Demand, weight: Floats, on_tunnel: Floats, capacity: Floats, previous: Plan | None
) -> Ints:
    """A tunnel for every flow, such that the flows' fair rates add up to about `on_tunnel`."""
    tunnels, paths = demand.tunnels, demand.tunnels.paths
    of_pair = sum_by(tunnels.pair_of_path, on_tunnel, len(tunnels))
    fair, _ = split_fairly(demand.flow_pair, demand.flow_mbps, weight, of_pair)
    held = _held(demand, previous) if previous else None
    placement = place_flows(
        replace(demand, flow_mbps=fair), Allocation(tunnels, on_tunnel, held=held), capacity
    )
    fit_leftovers(placement)
    chosen = placement.tunnel_of_flow
    waiting = np.flatnonzero(chosen == NO_PATH)
    waiting = waiting[np.argsort(-fair[waiting], kind="stable")]
    chosen[waiting] = _squeeze_in(
        demand.flow_pair[waiting],
        fair[waiting],
        tunnels.first,
        paths.offsets,
        paths.links,
        capacity,
        capacity - placement.room,
    )
    return chosen


def _held(demand: Demand, previous: Plan) -> Ints:
    """The tunnel that each flow is on now, or NO_PATH."""
    was = previous.path_of_flow[demand.rows]
    pair_of_path = np.full(len(previous.paths) + 1, -1)  # NO_PATH, as an index, is the spare last place
    pair_of_path[was] = demand.flow_pair
    tunnel = np.append(locate(demand.tunnels, previous.paths, pair_of_path[:-1]), np.int32(NO_PATH))[was]
    return np.where(pair_of_path[was] == demand.flow_pair, tunnel, np.int32(NO_PATH))


@kernel
def _squeeze_in(
    pair: Ints, size: Floats, first: Ints, offsets: Ints, links: Ints, capacity: Floats, load: Floats
) -> Ints:
    """Put each flow on the tunnel that it overfills by the least share, so that rates fall least."""
    chosen = np.empty(len(pair), np.int32)
    for flow in range(len(pair)):
        chosen[flow], least = first[pair[flow]], np.inf
        for tunnel in range(first[pair[flow]], first[pair[flow] + 1]):
            worst = 0.0
            for link in links[offsets[tunnel] : offsets[tunnel + 1]]:
                worst = max(worst, (load[link] + size[flow]) / capacity[link] if capacity[link] else np.inf)
            if worst < least:
                chosen[flow], least = tunnel, worst
        for link in links[offsets[chosen[flow]] : offsets[chosen[flow] + 1]]:
            load[link] += size[flow]
    return chosen
