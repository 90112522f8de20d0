"""Forward fault correction (Liu et al., SIGCOMM 2014): grant only what survives any k link failures.

maximise    Σ granted[pair]
subject to  granted[pair] ≤ its demand, and ≤ Σ reserved[t] over its tunnels that are up, in every scenario
            Σ reserved[t] over a link's tunnels ≤ its capacity
"""

import math
from functools import partial
from typing import Annotated

import msgspec
import numpy as np
from scipy import sparse

from megate.availability.protection import outages, protected_plan
from megate.availability.scenarios import risks_of, scenarios
from megate.errors import MegateError
from megate.model import Plan, Topology, Tunnels
from megate.model.arrays import Floats
from megate.solving.lp import link_matrix, maximize
from megate.solving.problem import Problem, link_weight
from megate.solving.site_lp import tunnel_gain

_MOST_SCENARIOS = 1_000_000


class Settings(msgspec.Struct):
    failures: Annotated[int, msgspec.Meta(ge=0, le=3)] = 1


def plan(problem: Problem) -> Plan:
    failures = problem.options.settings_of("ffc", Settings).failures
    return protected_plan(
        problem, partial(reserve, problem.topology, failures=failures, seconds=problem.seconds_left)
    )


def reserve(
    topology: Topology, tunnels: Tunnels, mbps: Floats, failures: int = 1, seconds: float = math.inf
) -> tuple[Floats, Floats]:
    """The Mbit/s reserved on each tunnel, and granted to each pair."""
    risks, count, unit = risks_of(topology), len(tunnels.paths), float(mbps.mean())
    if math.comb(len(risks.probability), failures) > _MOST_SCENARIOS:
        raise MegateError(f"{topology.name} has too many links for ffc.failures={failures}")
    states = outages(tunnels, risks, scenarios(risks.probability, failures, 2 * _MOST_SCENARIOS)[0])
    granted = sparse.eye_array(len(tunnels), format="csr")[states.pair]
    x = maximize(
        np.append(tunnel_gain(tunnels, link_weight(topology, None)) - 1, np.ones(len(tunnels))),
        sparse.block_array(
            [[link_matrix(tunnels.paths, topology.link_count), None], [-states.surviving, granted]]
        ),
        np.append(topology.capacity / unit, np.zeros(len(states.pair))),
        upper=np.append(np.full(count, np.inf), mbps / unit),
        seconds=seconds,
    ).x
    return x[:count] * unit, x[count:] * unit
