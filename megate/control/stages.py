"""From a plan to the versions that bring it in, in terms of what hosts really send and where."""

from dataclasses import dataclass, replace

import numpy as np

from megate.control.config import Inventory
from megate.control.defaults import DefaultTrees
from megate.control.limits import limits_of
from megate.model import NO_PATH, Flows, Paths, Plan, Topology
from megate.model.arrays import Floats
from megate.solving.previous import carry_over
from megate.updates import plan_update


@dataclass(frozen=True, eq=False)
class Stage:
    """One version: a plan for the measured flows, and each flow's limit, infinite for none."""

    plan: Plan
    limit_mbps: Floats
    network: Topology  # in which a link that is being drained still has its capacity


def last_stage(plan: Plan, measured: Flows) -> Stage:
    granted = replace(plan, flows=measured, rate_mbps=np.minimum(plan.rate_mbps, measured.mbps), interim=())
    return Stage(granted, limits_of(plan), plan.topology)


def stages_to(
    plan: Plan, measured: Flows, published: Stage, inventory: Inventory, overload: float
) -> list[Stage]:
    """The versions to follow `published`, if no link has failed since. May raise NoSafeUpdateError."""
    network, last = _undrained(plan.topology, published.network), last_stage(plan, measured)
    trees = DefaultTrees(inventory, plan.topology)

    def as_sent(stage: Stage, defaults: DefaultTrees = trees) -> Plan:
        return replace(_as_sent(stage, defaults), topology=network)

    first = _carried_over(published, network, measured)
    old = as_sent(first, DefaultTrees(inventory, network))
    new = replace(as_sent(last), interim=tuple(as_sent(last_stage(each, measured)) for each in plan.interim))
    policed = np.isfinite(first.limit_mbps) | np.isfinite(last.limit_mbps)
    # While flows move, they give up the spare room that their limits hold: that is the scratch capacity.
    steps = plan_update(old, new, overload, least=np.where(policed, plan.rate_mbps, np.inf))

    def as_stage(step: Plan) -> Stage:
        rate = np.minimum(step.rate_mbps, last.plan.rate_mbps)
        shown = replace(last.plan, paths=step.paths, path_of_flow=step.path_of_flow, rate_mbps=rate)
        return Stage(shown, np.where(policed, step.rate_mbps, np.inf), network)

    return [*map(as_stage, steps[:-1]), last]


def _undrained(topology: Topology, before: Topology) -> Topology:
    had = dict(zip(before.link_index, before.capacity.tolist(), strict=True))
    earlier = np.array([had.get(ends, 0.0) for ends in topology.link_index])
    return replace(topology, capacity=np.where(topology.capacity > 0, topology.capacity, earlier))


def _carried_over(stage: Stage, network: Topology, flows: Flows) -> Stage:
    """An earlier stage for today's flows. Those that it did not know have no path and no limit."""
    limits = carry_over(replace(stage.plan, rate_mbps=stage.limit_mbps), network, flows)
    return Stage(limits, np.where(limits.path_of_flow == NO_PATH, np.inf, limits.rate_mbps), network)


def _as_sent(stage: Stage, defaults: DefaultTrees) -> Plan:
    """A flow without a path takes its default one, and a flow without a limit sends all its demand."""
    plan, flows = stage.plan, stage.plan.flows
    refused = plan.path_of_flow == NO_PATH
    fallback, fallback_of = defaults.paths(
        flows.qos[refused], flows.src_site[refused], flows.dst_site[refused]
    )
    path = plan.path_of_flow.copy()
    path[refused] = len(plan.paths) + fallback_of
    rate = np.where(np.isfinite(stage.limit_mbps), stage.limit_mbps, flows.mbps)
    return replace(plan, paths=Paths.concatenate([plan.paths, fallback]), path_of_flow=path, rate_mbps=rate)
