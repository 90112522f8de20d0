"""What an update has to put in order: the flows that move, and the links that their order matters to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from megate.model import Plan
from megate.model.arrays import Floats, Ints, sum_by
from megate.updates.loads import alike, allowed_load, load, usage


@dataclass(frozen=True, eq=False)
class Moves:
    """Flows with the same two paths are a group. Only loads that a one-shot update could exceed are held."""

    rows: Ints  # the flows that move
    mbps: Floats
    group: Ints
    enters: Any  # loads × groups: 1 on the links of the new path alone
    leaves: Any  # and on those of the old path alone
    room: Floats  # at the start
    allowed: Floats

    @property
    def group_mbps(self) -> Floats:
        return sum_by(self.group, self.mbps, self.enters.shape[1])

    def one_by_one(self) -> "Moves":
        """The same moves with each flow in a group of its own."""
        enters, leaves = self.enters[:, self.group], self.leaves[:, self.group]
        return replace(self, group=np.arange(len(self.group)), enters=enters, leaves=leaves)


def moves_between(before: Plan, after: Plan, overload: float) -> Moves:
    """The two plans must have the same flows and rates."""
    example, group = alike(before, after)
    change = usage(after, example) - usage(before, example)
    change.eliminate_zeros()
    moving = np.diff(change.indptr) > 0
    rows = np.flatnonzero(moving[group])
    group, change = (np.cumsum(moving) - 1)[group[rows]], change[:, np.flatnonzero(moving)]
    enters, leaves = change.maximum(0), (-change).maximum(0)

    mbps, allowed = after.rate_mbps[rows], allowed_load([before, after], overload)
    room = allowed - load(before)
    tight = np.flatnonzero(enters @ sum_by(group, mbps, change.shape[1]) > room)
    return Moves(rows, mbps, group, enters[tight].tocsc(), leaves[tight].tocsc(), room[tight], allowed[tight])
