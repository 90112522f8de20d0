"""SWAN (Hong et al., SIGCOMM 2013): classes in strict priority, and max-min fair rates within each."""

from dataclasses import replace
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from megate.errors import InputError
from megate.model import CLASSES, NO_PATH, Flows, Plan, Tunnels
from megate.model.arrays import Bools, Floats, Ints, sum_by
from megate.schemes.swan.fairness import fair_allocation
from megate.schemes.swan.filling import fair_rates
from megate.schemes.swan.headroom import History, headroom, history_with
from megate.schemes.swan.placing import choose_tunnels
from megate.schemes.swan.rules import Rules, path_traffic, with_installed
from megate.solving.problem import Problem

Scratch = Annotated[float, Meta(ge=0, le=0.5)]

_LEAST_ALPHA = 1.01  # nearer to 1, the steps are more than the exact method's


class Settings(msgspec.Struct):
    alpha: Annotated[float, Meta(ge=1, le=1000)] = 2.0
    scratch: Scratch = 0.1
    bulk_scratch: Scratch = 0.0
    headroom: Annotated[float, Meta(ge=0, le=100)] | None = 2.0  # standard deviations
    rules: Annotated[int, Meta(ge=1, le=2**31)] | None = None
    rule_scratch: Scratch = 0.1

    def __post_init__(self) -> None:
        if 1 < self.alpha < _LEAST_ALPHA:
            raise InputError(f"swan.alpha must be 1 (exact) or at least {_LEAST_ALPHA}, not {self.alpha}")


def plan(problem: Problem) -> Plan:
    settings = problem.options.settings_of("swan", Settings)
    problem = replace(problem, tunnels=problem.demand().tunnels)
    history = history_with(problem)
    result = _allocate(problem, settings, history)
    if settings.rules is not None:
        result = _within_rules(problem, settings, settings.rules, history, result)
    return replace(result, memory=history)


def weights_of(flows: Flows) -> Floats:
    weight = np.require(flows.extra.get("weight", np.ones(len(flows))), np.float64)
    for flow in np.flatnonzero(~((weight > 0) & (weight < np.inf)))[:1]:
        raise InputError(f"a weight must be finite and above 0, not {weight[flow]:g}", place=f"flow {flow}")
    return weight


def _allocate(problem: Problem, settings: Settings, history: History) -> Plan:
    """The paper's SWAN Allocation, on the problem's tunnels, which become the plan's paths."""
    flows, capacity, tunnels = problem.flows, problem.topology.capacity, problem.tunnels
    weights = weights_of(flows)
    path_of_flow, rate = np.full(len(flows), NO_PATH, np.int32), np.zeros(len(flows))
    granted, reserved, spare_mbps = np.zeros(len(capacity)), np.zeros(len(capacity)), 0.0
    for qos in CLASSES:
        demand = problem.demand(qos)
        if not len(demand.rows):
            continue
        problem.progress(f"class {qos}: fair rates")
        asked, weight = demand.flow_mbps, weights[demand.rows]
        if qos == CLASSES[0] and settings.headroom is not None:
            inflated = asked + headroom(history, demand, settings.headroom)
            demand = replace(
                demand, flow_mbps=inflated, mbps=sum_by(demand.flow_pair, inflated, len(demand.mbps))
            )
        if qos == CLASSES[-1]:  # bulk traffic may borrow the headroom: it loses first in the queues
            room = np.maximum((1 - settings.bulk_scratch) * capacity - granted, 0.0)
        else:
            room = np.maximum((1 - settings.scratch) * capacity - reserved, 0.0)

        paths = demand.tunnels.paths
        on_tunnel = fair_allocation(demand, weight, room, settings.alpha, lambda: problem.seconds_left)
        chosen = choose_tunnels(demand, weight, on_tunnel, room, problem.previous)
        fair = fair_rates(paths, chosen, demand.flow_mbps, weight, room)
        rate[demand.rows] = used = np.minimum(fair, asked)
        path_of_flow[demand.rows] = _positions(problem, demand.tunnels)[chosen]
        granted += paths.load(sum_by(chosen, used, len(paths)), len(capacity))
        reserved += paths.load(sum_by(chosen, fair, len(paths)), len(capacity))
        spare_mbps += float((fair - used).sum())
    return Plan(
        problem.topology, flows, tunnels.paths, path_of_flow, rate, details={"headroom_mbps": spare_mbps}
    )


def _positions(problem: Problem, of_class: Tunnels) -> Ints:
    """Where each tunnel of one class is among the problem's."""
    shift = problem.tunnels.first[problem.pair_table[of_class.src, of_class.dst]] - of_class.first[:-1]
    return np.arange(len(of_class.paths)) + shift[of_class.pair_of_path]


def _within_rules(
    problem: Problem, settings: Settings, limit: int, history: History, unlimited: Plan
) -> Plan:
    """Plan again on the tunnels that fit. The plan's paths are the tunnels to install, used or not."""
    tunnels, position, old, old_traffic = with_installed(problem)
    rules = Rules(problem.topology, tunnels, limit, settings.rule_scratch)
    traffic = np.zeros(len(tunnels.paths))
    traffic[position] = path_traffic(unlimited)

    def allocate_on(chosen: Bools) -> Plan:
        return _allocate(replace(problem, tunnels=tunnels.keep(np.flatnonzero(chosen))), settings, history)

    new = rules.select(traffic)
    result = allocate_on(new)
    traffic[new] = path_traffic(result)
    sets = rules.stages(old, new, old_traffic, traffic)
    details = {"rules": int(rules.used(new).max()), "tunnel_stages": len(sets) if (old != new).any() else 0}
    return replace(result, interim=tuple(map(allocate_on, sets[:-1])), details=result.details | details)
