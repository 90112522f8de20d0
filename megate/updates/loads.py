"""Loads during an update. Each link has two: that of all classes, and then that of classes 1 and 2."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from megate.model import CLASSES, NO_PATH, Plan
from megate.model.arrays import Floats, Ints, sum_by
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


def worst_load(before: Plan, after: Plan) -> Floats:
    """The most that each link can carry when each flow follows either of two plans for the same flows."""
    example, group = alike(before, after)
    on_both = usage(before, example).multiply(usage(after, example))
    lower = sum_by(group, np.minimum(before.rate_mbps, after.rate_mbps), len(example))
    return np.asarray(load(before) + load(after) - on_both @ lower)


def alike(before: Plan, after: Plan) -> tuple[Ints, Ints]:
    """Group flows by the loads that they add to in both plans. Return one of each group, and each flow's."""
    paths = (before.path_of_flow + np.int64(1)) * (len(after.paths) + 1) + after.path_of_flow + 1
    coded = pa.array(2 * paths + (after.flows.qos == CLASSES[-1])).dictionary_encode()
    group, example = coded.indices.to_numpy(), np.empty(len(coded.dictionary), np.int64)
    example[group] = np.arange(len(group))
    return example, group


def usage(plan: Plan, rows: Ints) -> Any:
    """Loads × flows: 1 where the flow adds to the load."""
    path = plan.path_of_flow[rows]
    placed = np.flatnonzero(path != NO_PATH)
    takes = sparse.csc_array((np.ones(len(placed)), (path[placed], placed)), (len(plan.paths), len(rows)))
    links = link_matrix(plan.paths, plan.topology.link_count) @ takes
    protected = sparse.diags_array((plan.flows.qos[rows] != CLASSES[-1]).astype(float))
    return sparse.vstack([links, links @ protected], "csc")
