"""From one plan to the next, in stages that are safe in whatever order hosts apply them (SWAN §4.3.1)."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from megate.model import Plan
from megate.model.arrays import Bools, Floats
from megate.updates.alignment import on_one_list_of_paths, still_up
from megate.updates.loads import allowed_load, worst_load
from megate.updates.moves import moves_between
from megate.updates.ordering import NoSafeUpdateError, order_moves

__all__ = ["NoSafeUpdateError", "plan_update"]


def plan_update(
    old: Plan, new: Plan, overload: float = 0.0, *, least: Floats | None = None, halve: Bools | None = None
) -> list[Plan]:
    """The plans to publish after `old`, each once hosts have the one before; the last is equal to `new`.

    Rates are lowered, then whole flows move, then rates are raised. With a flow at either of two
    neighbouring stages, classes 1 and 2 fit each link, and all classes fit 1 + `overload` times its
    capacity; a link that `old` or `new` overloads gets no worse. Raise NoSafeUpdateError if no such stages
    are found.

    Meanwhile each flow has the lower of its two rates, or `least` if that is lower still. Flows in `halve`
    have half of that if they move, which makes room where there is no scratch capacity.
    """
    plans = on_one_list_of_paths([still_up(old, new), *new.interim, new])
    start, *through, end = plans
    if not through and np.all(worst_load(start, end) <= allowed_load([start, end], overload)):
        return [end]
    rate = np.min([plan.rate_mbps for plan in plans], axis=0)
    if least is not None:
        rate = np.minimum(rate, least)
    if halve is not None:
        rate[halve & np.any([plan.path_of_flow != end.path_of_flow for plan in plans], axis=0)] /= 2
    waypoints = [replace(plan, rate_mbps=rate) for plan in plans]
    stages = waypoints[:1] if np.any(rate < start.rate_mbps) else []
    for before, after in pairwise(waypoints):
        moves = moves_between(before, after, overload)
        step = np.zeros(len(rate), np.int64)
        step[moves.rows] = order_moves(moves)
        for done in np.unique(step[step > 0]):
            path = np.where(step <= done, after.path_of_flow, before.path_of_flow)
            stages.append(replace(after, path_of_flow=path))
    if np.array_equal(rate, end.rate_mbps):
        del stages[-1:]  # the last stage was `end` already
    return [*stages, end]
