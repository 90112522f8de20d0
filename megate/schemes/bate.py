"""BATE: declared demands get a verified availability guarantee, and other flows the capacity that is left."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import msgspec
import numpy as np

from megate.availability.admission import Step
from megate.availability.choices import DEFAULT_FAILURES
from megate.availability.demand_table import read_demands
from megate.availability.demands import Demand
from megate.availability.recovery import Carried, carry
from megate.availability.standing import Standing, guarantee
from megate.errors import InputError
from megate.formats import Assume
from megate.model import NO_PATH, Paths, Plan, Topology
from megate.schemes import fast
from megate.solving.problem import Problem

_REFUSALS_SHOWN = 3


class Settings(msgspec.Struct):
    demands: Any = ()  # a table's path, or Demand objects
    assume: str = ""  # for that table: what `--assume` takes, with commas between
    admission: Step = "greedy"
    failures: Annotated[int, msgspec.Meta(ge=1, le=6)] = DEFAULT_FAILURES


def plan(problem: Problem) -> Plan:
    settings, topology = problem.options.settings_of("bate", Settings), problem.topology
    standing = guarantee(problem, _demands(settings, topology), settings.admission, settings.failures)
    carried = carry(standing.guarantees, topology.capacity)
    made = _around(problem, carried) if len(carried.rows) else fast.plan(problem)
    return replace(made, details=_details(standing, carried.names), memory=standing)


def _demands(settings: Settings, topology: Topology) -> Sequence[Demand]:
    given = settings.demands
    if isinstance(given, str | os.PathLike):
        return _from_table(os.fspath(given), topology, settings.assume)
    if not isinstance(given, Sequence) or not all(isinstance(demand, Demand) for demand in given):
        raise InputError("bate.demands is the path of a table, or a list of Demand objects")
    if len({demand.name for demand in given}) < len(given):
        raise InputError("two of bate.demands have the same name")
    return list(given)


def _from_table(path: str, topology: Topology, assume: str) -> list[Demand]:
    """`--assume` is for the topology and the flows, so errors point to this table's own setting."""
    try:
        return read_demands(path, topology, Assume.parse(assume.replace(",", " ").split()))
    except InputError as error:
        place = error.place and error.place.replace("--assume", "bate.assume")
        raise InputError(error.cause.replace("--assume ", "--set bate.assume="), error.file, place) from None


def _around(problem: Problem, carried: Carried) -> Plan:
    """Other flows may use reservations that only stand by: a backup plan moves them when it must."""
    flows, previous = problem.flows, problem.previous
    rows = np.delete(np.arange(len(flows)), carried.rows)
    others = flows.take(rows)
    if previous:
        previous = replace(
            previous,
            flows=others,
            path_of_flow=previous.path_of_flow[rows],
            rate_mbps=previous.rate_mbps[rows],
        )
    left = replace(problem.topology, capacity=carried.room)
    rest = fast.plan(replace(problem, topology=left, flows=others, previous=previous))
    path_of_flow, rate = np.full(len(flows), NO_PATH), np.zeros(len(flows))
    path_of_flow[rows], rate[rows] = rest.path_of_flow, rest.rate_mbps
    path_of_flow[carried.rows], rate[carried.rows] = len(rest.paths) + carried.path_of_flow, carried.mbps
    paths = Paths.concatenate([rest.paths, carried.paths])
    return Plan(problem.topology, flows, paths, path_of_flow, rate, prices=rest.prices)


def _details(standing: Standing, met: set[str]) -> dict[str, Any]:
    given = {each.booking.demand.name: each for each in standing.guarantees}
    refusals = standing.refusals | standing.unfit
    details: dict[str, Any] = {"guaranteed": len(given), "refused": len(refusals)}
    if refusals:
        shown = [f"{name}: {refusal}" for name, refusal in refusals.items()]
        details["refusals"] = ". ".join(shown[:_REFUSALS_SHOWN] + ["…"] * (len(shown) > _REFUSALS_SHOWN))
    if not standing.demands:
        return details
    if not standing.admitted.wan.topology.failure_probability.any():
        details["warning"] = "no link has a failure_probability, so none is expected to fail"
    admitted = (demand for demand in standing.demands if demand.name in given)
    details["profit"] = sum(each.price * (1 if each.name in met else 1 - each.refund) for each in admitted)
    details["demands"] = [
        {
            "name": demand.name,
            "target": demand.target,
            "guaranteed": bool(own := given.get(demand.name)),
            "availability": (own or refusals[demand.name]).availability,
            "reason": None if own else refusals[demand.name].reason,
            "met": demand.name in met,
            "reserved": msgspec.to_builtins(own.booking.reserved if own else ()),
        }
        for demand in standing.demands
    ]
    return details
