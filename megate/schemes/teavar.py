"""TeaVaR (Bogle et al., SIGCOMM 2019): the least loss in the worst 1 − β of the time, with one β for all.

minimise    α + Σ chance[z]·excess[z] ÷ (1 − β)
subject to  excess[z] ≥ loss[z] − α, where loss[z] is the share of all demand that the reservations on the
            tunnels that are up in scenario z cannot carry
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
from megate.model import Plan, Topology, Tunnels
from megate.model.arrays import Floats
from megate.solving.lp import link_matrix, maximize, pair_matrix
from megate.solving.problem import Problem, link_weight
from megate.solving.site_lp import tunnel_gain

_MOST_SCENARIOS = 2000
_MEAN_LOSS = 0.01  # its weight beside the worst, so that good times are not left to chance


class Settings(msgspec.Struct):
    beta: Annotated[float, msgspec.Meta(gt=0, lt=1)] = 0.999
    cutoff: Annotated[float, msgspec.Meta(ge=0, le=1)] = 1e-6  # less likely scenarios are left out


def plan(problem: Problem) -> Plan:
    settings = problem.options.settings_of("teavar", Settings)
    return protected_plan(
        problem, partial(reserve, problem.topology, settings=settings, seconds=problem.seconds_left)
    )


def reserve(
    topology: Topology, tunnels: Tunnels, mbps: Floats, settings: Settings, seconds: float = math.inf
) -> tuple[Floats, Floats]:
    """The Mbit/s reserved on each tunnel, and granted to each pair."""
    risks, count, unit = risks_of(topology), len(tunnels.paths), float(mbps.mean())
    down, chance = scenarios(risks.probability, 2, _MOST_SCENARIOS)
    likely = (chance > settings.cutoff) | (chance == chance.max())
    chance, states = chance[likely] / chance[likely].sum(), outages(tunnels, risks, down[likely])
    # Columns: tunnels, what each state loses, the loss with all links up, α, and each scenario's excess.
    intact = sparse.eye_array(len(tunnels), len(states.pair), format="csr")
    further = states.of_scenario - states.of_scenario @ intact[states.pair]
    ones, total = np.ones((len(chance), 1)), intact.sum(axis=0)[np.newaxis]
    matrix = sparse.block_array(
        [
            [link_matrix(tunnels.paths, topology.link_count), None, None, None, None],
            [-states.surviving, -sparse.eye_array(len(states.pair)), None, None, None],
            [None, sparse.coo_array(total), sparse.coo_array([[-1.0]]), None, None],
            [None, further, sparse.coo_array(ones), sparse.coo_array(-ones), -sparse.eye_array(len(chance))],
        ]
    )
    length = _MEAN_LOSS * (1 - tunnel_gain(tunnels, link_weight(topology, None)))
    mean_loss = _MEAN_LOSS * (total[0] + chance @ further)
    x = maximize(
        -np.concatenate([length, mean_loss, [0.0, 1.0], chance / (1 - settings.beta)]),
        matrix,
        np.concatenate([topology.capacity / unit, -mbps[states.pair] / unit, np.zeros(1 + len(chance))]),
        seconds=seconds,
    ).x
    reserved = x[:count] * unit
    return reserved, np.minimum(mbps, pair_matrix(tunnels) @ reserved)
