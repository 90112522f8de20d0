"""Loads during an update. Each link has two: that of all classes, and then that of classes 1 and 2."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from megate.model import CLASSES, NO_PATH, Plan
from megate.model.arrays import Floats, Ints
from megate.solving.check import TOLERANCE
from megate.solving.lp import link_matrix


def load(plan: Plan) -> Floats:
    of_all = plan.link_load()
    return np.concatenate([of_all, of_all - plan.link_load(CLASSES[-1])])


def allowed_load(ends: Sequence[Plan], overload: float) -> Floats:
    """What may be carried on the way between plans: the limit, or more where one of them carries more."""
    capacity = ends[0].topology.capacity
    limit = np.concatenate([(1 + overload) * capacity, capacity])
    return np.asarray(np.max([limit, *map(load, ends)], axis=0) * (1 + TOLERANCE))


def worst_load(plans: Sequence[Plan]) -> Floats:
    """The most that each link can carry when each flow follows any of these plans for the same flows."""
    first, differs = plans[0], np.zeros(len(plans[0].flows), np.bool_)
    for plan in plans[1:]:
        differs |= (plan.path_of_flow != first.path_of_flow) | (plan.rate_mbps != first.rate_mbps)
    rows = np.flatnonzero(differs | any(plan.paths is not first.paths for plan in plans))
    each = [usage(plan, rows).multiply(plan.rate_mbps[rows]).tocsc() for plan in plans]
    worst = reduce(lambda most, other: most.maximum(other), each)
    return np.asarray(load(first) + (worst - each[0]).sum(axis=1))


def usage(plan: Plan, rows: Ints) -> Any:
    """Loads × flows: 1 where the flow adds to the load."""
    path = plan.path_of_flow[rows]
    placed = np.flatnonzero(path != NO_PATH)
    takes = sparse.csc_array((np.ones(len(placed)), (path[placed], placed)), (len(plan.paths), len(rows)))
    links = link_matrix(plan.paths, plan.topology.link_count) @ takes
    protected = sparse.diags_array((plan.flows.qos[rows] != CLASSES[-1]).astype(float))
    return sparse.vstack([links, links @ protected], "csc")
