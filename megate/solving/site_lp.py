"""The paper's MaxSiteFlow, solved exactly.

maximise    Σ F[t]·(1 − ε·weight[t])
subject to  Σ F[t] over a pair's tunnels ≤ its demand
            Σ F[t] over a link's tunnels ≤ its capacity,   F ≥ 0
"""

import math

import numpy as np
from scipy import sparse

from megate.model import Tunnels
from megate.model.arrays import Floats
from megate.solving.allocation import Allocation, least_by_pair, price_bound, within_capacity
from megate.solving.lp import link_matrix, maximize, pair_matrix

_EPSILON = 1e-3  # of the heaviest tunnel's gain


def tunnel_gain(tunnels: Tunnels, link_weight: Floats) -> Floats:
    """1 − ε·weight for each tunnel."""
    weight = tunnels.paths.total(link_weight)
    return 1 - _EPSILON * weight / float(weight.max(initial=0) or 1)


def max_site_flow(
    tunnels: Tunnels,
    demand: Floats,
    capacity: Floats,
    link_weight: Floats,
    seconds: float = math.inf,
    **highs_options: str,
) -> Allocation:
    paths, links = tunnels.paths, len(capacity)
    unit = float(demand.sum() / max(1, len(demand))) or 1.0  # HiGHS's tolerances are absolute
    optimum = maximize(
        tunnel_gain(tunnels, link_weight),
        sparse.vstack([link_matrix(paths, links), pair_matrix(tunnels)]),
        np.concatenate([capacity, demand]) / unit,
        integer=None,
        seconds=seconds,
        **highs_options,  # type: ignore[arg-type]
    )
    prices = np.maximum(optimum.duals[:links], 0.0)
    bound = price_bound(demand, least_by_pair(tunnels, paths.total(prices)), capacity, prices)
    mbps = within_capacity(paths, np.maximum(optimum.x, 0.0) * unit, capacity)
    return Allocation(tunnels, mbps, min(bound, float(demand.sum())), prices)
