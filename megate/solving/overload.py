"""What a network delivers when it is offered more than it can carry.

Links serve the classes in strict priority. Within a class, all paths rise to the same share of what
they offer, and a path stops rising when one of its links is full. Senders are thus taken to back off,
as TCP does: what a path cannot use beyond its bottleneck is left to others.
"""

from dataclasses import replace

import numpy as np

from megate.model import CLASSES, NO_PATH, Paths, Plan, Splits
from megate.model.arrays import Floats, Ints, sum_by
from megate.solving.allocation import within_capacity
from megate.solving.lp import link_matrix
from megate.solving.problem import Problem


def deliver(paths: Paths, offered: Floats, capacity: Floats) -> Floats:
    """The share that arrives of `offered[priority, path]` Mbit/s. Priority 0 is served first."""
    shares = np.ones(offered.shape)
    for share, mbps in zip(shares, offered, strict=True):
        used = np.flatnonzero(mbps)
        taken = paths.take(used)
        arriving = within_capacity(taken, mbps[used] * _fill(taken, mbps[used], capacity), capacity)
        share[used] = arriving / mbps[used]
        capacity = np.maximum(capacity - taken.load(arriving, len(capacity)), 0.0)
    return shares


def _fill(paths: Paths, mbps: Floats, capacity: Floats) -> Floats:
    """Progressive filling: settle the paths of the link that fills first, and repeat."""
    links = len(capacity)
    share, settled = np.ones(len(paths)), np.zeros(len(paths), np.bool_)
    room, rising = capacity.copy(), paths.load(mbps, links)
    if (rising <= room).all():
        return share
    users = link_matrix(paths, links).tocsr()
    while len(short := np.flatnonzero(rising > room)):
        link = short[np.argmin(room[short] / rising[short])]
        stopped = users.indices[users.indptr[link] : users.indptr[link + 1]]
        stopped = stopped[~settled[stopped]]
        level = room[link] / rising[link]
        share[stopped], settled[stopped] = level, True
        load = paths.take(stopped).load(mbps[stopped], links)
        room = np.maximum(room - level * load, 0.0)
        rising -= load
        rising[link] = 0.0  # whatever rounding left
    return share


def by_priority(priority: Ints, path: Ints, mbps: Floats, shape: tuple[int, int]) -> Floats:
    """Add rows of traffic up to the [priority, path] table that `deliver` takes."""
    return sum_by(priority.astype(np.int64) * shape[1] + path, mbps, shape[0] * shape[1]).reshape(shape)


def plan_of_splits(problem: Problem, paths: Paths, splits: Splits) -> Plan:
    """The plan of a baseline that offers `splits` to the network, whether or not they fit.

    A plan holds one path for each flow: here the one that delivers most of it, at the rate that it
    delivers. What other paths deliver counts in `details["satisfied_with_splits"]` and in `evaluate`.
    """
    flows = problem.flows
    priority = flows.qos[splits.flow] - 1
    offered = by_priority(priority, splits.path, splits.mbps, (len(CLASSES), len(paths)))
    arriving = splits.mbps * deliver(paths, offered, problem.topology.capacity)[priority, splits.path]
    rate, path_of_flow = np.zeros(len(flows)), np.full(len(flows), NO_PATH, np.int32)
    np.maximum.at(rate, splits.flow, arriving)
    largest = arriving == rate[splits.flow]
    path_of_flow[splits.flow[largest]] = splits.path[largest]
    plan = Plan(problem.topology, flows, paths, path_of_flow, np.minimum(rate, flows.mbps), splits=splits)
    if not (arriving[~largest].any() or largest.sum() > np.count_nonzero(path_of_flow != NO_PATH)):
        return plan
    carried = arriving.sum() + flows.mbps.sum(where=flows.src_site == flows.dst_site)
    satisfied = min(1.0, float(carried) / (float(flows.mbps.sum()) or 1.0))
    return replace(plan, details={"satisfied_with_splits": satisfied})
