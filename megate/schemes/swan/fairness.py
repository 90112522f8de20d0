"""Weighted max-min fairness among one class's flows, as traffic that may be divided (SWAN, Figure 6).

At level λ a flow wants min(demand, weight·λ), and a site pair wants the sum over its flows. So the
programs have one row for each pair, yet what they are fair to is the flows.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from megate.model.arrays import Bools, Floats, sum_by
from megate.schemes.swan.filling import fill_levels, split_fairly
from megate.solving.allocation import least_by_pair, within_capacity
from megate.solving.lp import OutOfTimeError, link_matrix, maximize, pair_matrix
from megate.solving.problem import Demand
from megate.solving.site_lp import tunnel_gain

_TOLERANCE = 1e-6  # of the mean pair's demand; ten times that of HiGHS


def fair_allocation(
    demand: Demand, weight: Floats, capacity: Floats, alpha: float, seconds_left: Callable[[], float]
) -> Floats:
    """The Mbit/s on each tunnel: exactly fair if `alpha` is 1, else the paper's α-approximation."""
    levels = _Levels(demand, weight, capacity, seconds_left)
    try:
        if levels.start < np.inf:
            levels.rise_exactly() if alpha == 1 else levels.rise_by_factor(alpha)
    except OutOfTimeError:
        pass  # the last level that was reached is feasible, and fair as far as it goes
    return within_capacity(demand.tunnels.paths, levels.on_tunnel, capacity)


class _Levels:
    """Pairs rise together, level by level, and are frozen when the links allow them no more."""

    def __init__(
        self, demand: Demand, weight: Floats, capacity: Floats, seconds_left: Callable[[], float]
    ) -> None:
        self.demand, self.weight, self.capacity, self.seconds_left = demand, weight, capacity, seconds_left
        tunnels, paths = demand.tunnels, demand.tunnels.paths
        self.gain = tunnel_gain(tunnels, demand.link_weight)
        self.matrix = sparse.vstack([link_matrix(paths, len(capacity)), pair_matrix(tunnels)], "csc")
        self.unit = float(np.minimum(demand.mbps, capacity.max()).mean()) or 1.0

        # The paper's U must be below every fair rate. The level at which the best open tunnels alone
        # first fill a link is, and it needs no program.
        is_open = paths.bottleneck(capacity) > _TOLERANCE * self.unit
        best = np.lexsort((-self.gain * is_open, tunnels.pair_of_path))[tunnels.first[:-1]]
        self.rising: Bools = is_open[best]
        mbps = demand.flow_mbps * self.rising[demand.flow_pair]
        self.start = float(fill_levels(paths, best[demand.flow_pair], mbps, weight, capacity).min())
        self.granted = np.zeros(len(tunnels))
        self.granted = self.wanted(self.start)
        self.on_tunnel = sum_by(best, self.granted, len(paths))

    def wanted(self, level: float) -> Floats:
        demand = self.demand
        at_level = np.minimum(demand.flow_mbps, self.weight * level)
        return np.where(self.rising, sum_by(demand.flow_pair, at_level, len(demand.mbps)), self.granted)

    def rise_by_factor(self, alpha: float) -> None:
        level = self.start
        while self.rising.any():
            level *= alpha
            wanted = self.wanted(level)
            self.granted, _ = self._carry_most(wanted, self.gain)
            self.rising &= self._reaches(self.granted, wanted) & (wanted < self.demand.mbps)

    def rise_exactly(self) -> None:
        """Find each level at which links fill by Newton's method on the links' prices.

        When a level is too high, Σ price·rate over the rising pairs can be no more than it is now. The
        next level to try is the one that meets this bound; once one is feasible, the priced pairs are stuck.
        """
        demand, flat = self.demand, np.ones(len(self.gain))
        while self.rising.any():
            level, stuck = np.inf, self.rising
            while True:
                wanted = self.wanted(level)
                carried, link_price = self._carry_most(wanted, flat)
                if self._reaches(carried, wanted).all():
                    break
                price = least_by_pair(demand.tunnels, demand.tunnels.paths.total(link_price)) * self.rising
                stuck = price > _TOLERANCE
                lower = self._level_that_costs(float(price @ carried), price * stuck)
                if not lower < level:  # rounding
                    break
                level = lower
            self.granted, self.rising = carried, self.rising & ~stuck
        self._carry_most(self.granted, self.gain)

    def _level_that_costs(self, budget: float, price: Floats) -> float:
        flows = np.flatnonzero(price[self.demand.flow_pair])
        scale = price[self.demand.flow_pair[flows]]
        mbps, weight = scale * self.demand.flow_mbps[flows], scale * self.weight[flows]
        return float(split_fairly(np.zeros(len(flows), np.int32), mbps, weight, np.array([budget]))[1][0])

    def _reaches(self, carried: Floats, wanted: Floats) -> Bools:
        return carried >= wanted - _TOLERANCE * self.unit

    def _carry_most(self, wanted: Floats, gain: Floats) -> tuple[Floats, Floats]:
        """The paper's MCF: what each pair carries, from `granted` up to `wanted`, and the links' prices."""
        tunnels, links = self.demand.tunnels, len(self.capacity)
        optimum = maximize(
            gain,
            self.matrix,
            np.concatenate([self.capacity, wanted]) / self.unit,
            row_lower=np.concatenate([np.zeros(links), np.minimum(self.granted, wanted) / self.unit]),
            seconds=self.seconds_left(),
        )
        self.on_tunnel = within_capacity(tunnels.paths, np.maximum(optimum.x, 0.0) * self.unit, self.capacity)
        return sum_by(tunnels.pair_of_path, self.on_tunnel, len(tunnels)), np.maximum(
            optimum.duals[:links], 0
        )
