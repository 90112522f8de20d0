"""The four steps of §3.1. Each only lowers what the one before allowed, so the last is feasible."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from megate.jit import in_chunks
from megate.model.arrays import Floats, Ints, sum_by, take_runs
from megate.schemes.ncflow.bundles import NONE, Bundles
from megate.schemes.ncflow.contraction import Contraction
from megate.solving.allocation import within_capacity
from megate.solving.lp import link_matrix, maximize, pair_matrix

Clock = Callable[[], float]  # the seconds that are left

_HOP_COST = 1e-4  # of the gain from a unit of flow: enough to prefer short ways
_UNITS = 2**30  # SciPy's maximum flow counts in 32-bit integers
_WHOLE = 1 - 1e-9


def max_agg_flow(bundles: Bundles, room: Floats, seconds_left: Clock) -> Floats:
    """Step 1: each bundle's flow, were the links between clusters the only limit."""
    gain, links = 1 - _HOP_COST * bundles.routes.hop_counts, link_matrix(bundles.routes, len(room))
    return within_capacity(bundles.routes, _solve(gain, links, room, bundles.mbps, seconds_left), room)


def max_cluster_flow(
    network: Contraction, bundles: Bundles, allowed: Floats, room: Floats, seconds_left: Clock
) -> tuple[Floats, Floats]:
    """Step 2, an LP for each cluster: the flow on each leg, and on each pathlet.

    maximise    Σ flow[leg]
    subject to  flow[leg] ≤ its demand
                Σ flow over a bundle's legs ≤ what step 1 allowed it
                Σ flow over a segment's legs ≤ Σ flow over its pathlets
                Σ flow over a link's pathlets ≤ its capacity
    """
    legs = bundles.legs
    on_leg, on_pathlet = np.zeros(len(legs.mbps)), np.zeros(len(network.segments.paths))
    segment_of_leg = network.segment_table[legs.start, legs.end]
    limit = np.minimum(legs.mbps, np.append(allowed, np.inf)[legs.bundle])
    cluster_of_leg = np.where(limit > 0, network.cluster[legs.start], NONE)
    # The clusters on a route share its gain, or each would count a bundle's flow as its own.
    worth = 1 / np.append(bundles.routes.hop_counts + 1.0, 1.0)[legs.bundle]

    def solve_clusters(start: int, stop: int) -> None:
        for cluster in range(start, stop):
            own = np.flatnonzero(cluster_of_leg == cluster)
            used, in_segment = _groups(segment_of_leg[own])
            passing, in_bundle = _groups(legs.bundle[own])
            segments = network.segments.take(used)
            pathlets = segments.paths
            rows = [
                [in_bundle, None],
                [in_segment, -pair_matrix(segments)],
                [None, link_matrix(pathlets, len(room))],
            ]
            flow = _solve(
                np.concatenate([worth[own], -_HOP_COST * pathlets.hop_counts]),
                sparse.block_array(rows),
                np.concatenate([allowed[passing], np.zeros(len(used)), room]),
                np.concatenate([limit[own], np.full(len(pathlets), np.inf)]),
                seconds_left,
            )
            on_leg[own] = flow[: len(own)]
            on_pathlet[take_runs(network.segments.first, used)[1]] = flow[len(own) :]

    in_chunks(solve_clusters, network.count, least=1)
    return on_leg, within_capacity(network.segments.paths, on_pathlet, room)


def min_path_e2e(network: Contraction, bundles: Bundles, allowed: Floats, on_leg: Floats) -> Floats:
    """Step 3: for each bundle, the least that a cluster on its route has given it."""
    legs = bundles.legs
    far = legs.bundle != NONE
    keys, visit = np.unique(
        (legs.bundle * network.count + network.cluster[legs.start])[far], return_inverse=True
    )
    agreed = allowed.copy()
    np.minimum.at(agreed, keys // network.count, sum_by(visit, on_leg[far], len(keys)))
    return agreed


def src_target_max(bundles: Bundles, mbps: Floats, agreed: Floats, on_leg: Floats) -> Floats:
    """Step 4: the most for each pair, within its demand, its first and last leg, and its bundle.

    That is a maximum flow: origin → bundle → first leg → last leg → end, with an edge for each pair
    in the middle. Bundles that got all they asked for need none.
    """
    of_pair, legs = bundles.of_pair, bundles.legs
    granted = np.where(of_pair == NONE, on_leg[bundles.first_leg], mbps)
    cut = np.flatnonzero(np.append(agreed < _WHOLE * bundles.mbps, False)[of_pair])
    granted[cut] = 0.0
    cut = cut[np.minimum(on_leg[bundles.first_leg[cut]], on_leg[bundles.last_leg[cut]]) > 0]
    cut = cut[agreed[of_pair[cut]] > 0]
    if not len(cut):
        return granted

    unit = agreed / _UNITS
    first, last, which = bundles.first_leg[cut], bundles.last_leg[cut], of_pair[cut]
    firsts, lasts, cut_bundles = np.unique(first), np.unique(last), np.unique(which)
    bundle_node = len(on_leg) + np.arange(len(agreed))
    origin, end = bundle_node[-1] + 1, bundle_node[-1] + 2
    edges = [
        (np.full(len(cut_bundles), origin), bundle_node[cut_bundles], np.full(len(cut_bundles), _UNITS)),
        (bundle_node[legs.bundle[firsts]], firsts, on_leg[firsts] / unit[legs.bundle[firsts]]),
        (first, last, np.ceil(mbps[cut] / unit[which])),
        (lasts, np.full(len(lasts), end), on_leg[lasts] / unit[legs.bundle[lasts]]),
    ]
    tails, heads, units = (np.concatenate(column) for column in zip(*edges, strict=True))
    graph = sparse.csr_array((np.minimum(units, _UNITS).astype(np.int32), (tails, heads)), (end + 1, end + 1))
    granted[cut] = np.minimum(maximum_flow(graph, origin, end).flow[first, last] * unit[which], mbps[cut])
    return granted


def _groups(group: Ints) -> tuple[Ints, Any]:
    """The groups that occur, but for NONE, and a matrix that sums the members of each."""
    members = np.flatnonzero(group != NONE)
    present, row = np.unique(group[members], return_inverse=True)
    return present, sparse.coo_array((np.ones(len(members)), (row, members)), (len(present), len(group)))


def _solve(gain: Floats, matrix: Any, row_limit: Floats, limit: Floats, seconds_left: Clock) -> Floats:
    finite = limit[limit < np.inf]
    unit = float(finite.sum() / max(1, len(finite))) or 1.0  # HiGHS's tolerances are absolute
    optimum = maximize(gain, matrix, row_limit / unit, upper=limit / unit, seconds=seconds_left())
    return np.clip(optimum.x * unit, 0.0, limit)
