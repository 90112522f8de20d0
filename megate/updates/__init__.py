"""From one plan to the next, in stages that are safe in whatever order hosts apply them (SWAN §4.3.1)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from megate.model import NO_PATH, Paths, Plan
from megate.model.arrays import Floats
from megate.solving.previous import carry_over
from megate.updates.loads import allowed_load, worst_load
from megate.updates.moves import moves_between
from megate.updates.ordering import NoSafeUpdateError, order_moves

__all__ = ["NoSafeUpdateError", "plan_update"]


def plan_update(old: Plan, new: Plan, overload: float = 0.0, *, least: Floats | None = None) -> list[Plan]:
    """The plans to publish after `old`, each once hosts have the one before; the last is equal to `new`.

    Rates are lowered, then whole flows move, then rates are raised. With a flow at either of two
    neighbouring stages, classes 1 and 2 fit each link, and all classes fit 1 + `overload` times its
    capacity; a link that `old` or `new` overloads gets no worse. While flows move, each has the lower of its
    two rates, or `least` if that is lower still. Raise NoSafeUpdateError if no such stages are found.
    """
    start, *through, end = _on_one_list_of_paths([_still_up(old, new), *new.interim, new])
    if not through and np.all(worst_load([start, end]) <= allowed_load([start, end], overload)):
        return [end]
    rate = np.min([plan.rate_mbps for plan in (start, *through, end)], axis=0)
    rate = rate if least is None else np.minimum(rate, least)
    waypoints = [replace(plan, rate_mbps=rate) for plan in (start, *through, end)]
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


def _still_up(old: Plan, new: Plan) -> Plan:
    """The old plan for the new plan's flows. A flow whose path is down or gone loads no link."""
    old = carry_over(old, new.topology, new.flows)
    up = np.flatnonzero(old.paths.bottleneck(np.append(new.topology.capacity, 0.0)) > 0)  # GONE is the last
    position = np.full(len(old.paths) + 1, NO_PATH)
    position[up] = np.arange(len(up))
    path = position[old.path_of_flow]
    return replace(
        old, paths=old.paths.take(up), path_of_flow=path, rate_mbps=old.rate_mbps * (path != NO_PATH)
    )


def _on_one_list_of_paths(plans: Sequence[Plan]) -> list[Plan]:
    paths = Paths.concatenate([plan.paths for plan in plans])
    earlier = np.cumsum([0, *(len(plan.paths) for plan in plans[:-1])])
    return [
        replace(
            plans[-1],
            paths=paths,
            path_of_flow=np.where(plan.path_of_flow == NO_PATH, NO_PATH, plan.path_of_flow + shift),
            rate_mbps=plan.rate_mbps,
            interim=(),
        )
        for plan, shift in zip(plans, earlier, strict=True)
    ]
