"""The paper's scheduling LP (§3.3) and admission MILP (Appendix A), which differ only in one variable's kind.

x[t] is the share of a pair's bandwidth reserved on tunnel t, and u[z] the share that a demand loses in
scenario z (1 − B in the paper):

    Σ x[t] over a pair's tunnels that are up in z  +  u[z] ≥ 1
    Σ chance[z]·u[z] + the chance of the pruned scenarios ≤ 1 − target
    Σ bandwidth·x[t] over a link's tunnels ≤ its capacity

With u in {0, 1} this is the hard guarantee. With u in [0, 1], losing half the bandwidth counts as half
an outage, so the LP can overstate availability.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np
from scipy import sparse

from megate.availability.booking import Booking
from megate.model.arrays import Floats
from megate.solving.lp import link_matrix, maximize

_THRIFT = 1e-5  # the cost of a hop reserved, where all of a demand's allowed downtime costs 1
_LEAST_DOWNTIME = 1e-12


def solve_reservations(
    bookings: Sequence[Booking],
    capacity: Floats,
    *,
    exact: bool,
    keeping: Collection[str] = (),
    seconds: float = math.inf,
) -> list[Booking]:
    """New reservations for all, or InfeasibleError. The demands in `keeping` lose nothing that they hold.

    The LP makes availability as high as it can; the MILP stops at the first answer.
    """
    blocks, loads, row_lower, gain, lower, upper, whole = [], [], [], [], [], [], []
    for booking in bookings:
        choices, needed = booking.choices, booking.needed[booking.choices.pair]
        tunnels, count, pairs = len(needed), len(choices.chance), len(booking.needed)
        downtime = max(1 - booking.demand.target, _LEAST_DOWNTIME)
        cost = choices.chance / downtime  # HiGHS's tolerances are absolute, and chances are tiny
        surviving = (choices.of_pair.T[:, np.newaxis] * choices.up).reshape(pairs * count, tunnels)
        lost = sparse.vstack([sparse.eye_array(count)] * pairs)
        blocks.append(sparse.block_array([[sparse.coo_array(surviving), lost], [None, -cost[np.newaxis]]]))
        row_lower += [np.ones(pairs * count), [(1 - choices.chance.sum()) / downtime - 1]]
        taken = link_matrix(choices.paths, len(capacity)) @ sparse.diags_array(needed)
        loads += [taken, sparse.csc_array((len(capacity), count))]
        held = booking.mbps / needed * (booking.demand.name in keeping)
        gain += [-_THRIFT * choices.paths.hop_counts, -cost]
        lower += [held, np.zeros(count)]
        upper += [np.maximum(held, 1), cost <= 1 if exact else np.ones(count)]
        whole += [np.full(tunnels, booking.demand.unsplit), np.ones(count, np.bool_)]
    unit = np.where(capacity > 0, capacity, 1.0)
    shares = maximize(
        np.concatenate(gain) * (not exact),
        sparse.vstack([sparse.block_diag(blocks), sparse.diags_array(1 / unit) @ sparse.hstack(loads)]),
        np.concatenate([np.full(sum(map(len, row_lower)), np.inf), capacity / unit]),
        row_lower=np.concatenate([*row_lower, np.full(len(capacity), -np.inf)]),
        lower=np.concatenate(lower),
        upper=np.concatenate(upper),
        integer=np.concatenate(whole) if exact else None,
        seconds=seconds,
        mip_feasibility_tolerance=1e-9,
        primal_feasibility_tolerance=1e-9,
    ).x
    own = np.split(np.where(shares > 1e-9, shares, 0.0), np.cumsum([len(part) for part in gain]))[::2]
    return [
        booking.holding(share * booking.needed[booking.choices.pair])
        for booking, share in zip(bookings, own, strict=False)
    ]
