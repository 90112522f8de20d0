"""One demand's reservation, and the quick ways to make one."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from megate.availability import evaluator
from megate.availability.choices import Choices, Wan
from megate.availability.demands import Demand, Reserved
from megate.availability.evaluator import meets
from megate.model.arrays import Bools, Floats

ENOUGH = 1 - 1e-9  # of a bandwidth, despite rounding

_MOST_TOP_UPS = 200


@dataclass(frozen=True, eq=False)
class Booking:
    """The Mbit/s set aside on each tunnel. They may add up to more than the demand: the rest stands by."""

    wan: Wan
    demand: Demand
    choices: Choices
    mbps: Floats

    @classmethod
    def of(cls, wan: Wan, demand: Demand) -> Self:
        """What the demand holds already, on tunnels that still exist."""
        choices, held = wan.choices(demand), {wan.route(each.path): each.mbps for each in demand.reserved}
        return cls(wan, demand, choices, np.array([held.get(route, 0.0) for route in choices.routes]))

    def holding(self, mbps: Floats) -> Self:
        return replace(self, mbps=mbps)

    @cached_property
    def needed(self) -> Floats:
        return np.array([pair.mbps for pair in self.demand.pairs])

    @cached_property
    def load(self) -> Floats:
        load = np.zeros(self.wan.topology.link_count)
        load[self.choices.links] = self.mbps @ self.choices.takes
        return load

    @cached_property
    def usable(self) -> Floats:
        if not self.demand.unsplit:
            return self.mbps
        return np.where(self.mbps >= ENOUGH * self.needed[self.choices.pair], self.mbps, 0.0)

    @cached_property
    def qualified(self) -> Bools:
        """The scenarios in which the tunnels that are up hold all that every pair needs."""
        surviving = (self.choices.up * self.usable) @ self.choices.of_pair
        return np.asarray((surviving >= ENOUGH * self.needed).all(axis=1))

    @cached_property
    def estimate(self) -> float:
        """The availability over the pruned scenarios, which is never above the true one."""
        return float(self.choices.chance @ self.qualified)

    @cached_property
    def availability(self) -> float:
        """The evaluator's word."""
        routes = self.choices.routes
        needs = [
            [[link for tunnel in way for link in routes[tunnel]] for way in self.ways(pair)]
            for pair in range(len(self.needed))
        ]
        return evaluator.availability(self.wan.topology, needs)

    @property
    def holds(self) -> bool:
        return meets(self.availability, self.demand.target)

    @property
    def reserved(self) -> tuple[Reserved, ...]:
        return tuple(
            Reserved(tuple(self.choices.paths.sites_of(tunnel, self.wan.topology)), float(self.mbps[tunnel]))
            for tunnel in np.flatnonzero(self.mbps)
        )

    def ways(self, pair: int) -> list[tuple[int, ...]]:
        """The smallest sets of tunnels that hold all that a pair needs."""
        mbps, needed = self.usable.tolist(), ENOUGH * self.needed[pair]
        used = np.flatnonzero((self.choices.pair == pair) & (self.usable > 0)).tolist()
        sets = (chosen for size in range(len(used)) for chosen in combinations(used, size + 1))
        held = ((chosen, [mbps[tunnel] for tunnel in chosen]) for chosen in sets)
        return [chosen for chosen, each in held if sum(each) >= needed > sum(each) - min(each)]


def reserve(asking: Booking, room: Floats, price: Floats, best_offer: bool = False) -> Booking:
    """A cheap reservation in `room` that meets the target. Failing that, with `best_offer`, the nearest."""
    chosen = _from_catalogue(asking, room, price)
    if meets(chosen.estimate, asking.demand.target):
        return chosen
    fresh = cover(asking.holding(np.zeros(len(asking.mbps))), room, best_offer)
    if meets(fresh.estimate, asking.demand.target) or not chosen.mbps.any():
        return fresh
    return max(fresh, cover(chosen, room - chosen.load, best_offer), key=lambda made: made.estimate)


def cover(booking: Booking, room: Floats, best_offer: bool = False) -> Booking:
    """Add from `room` to a reservation, for the likeliest scenarios first, until it meets its target."""
    choices, target, room = booking.choices, booking.demand.target, room[booking.choices.links]
    within_reach = float(choices.chance.sum())
    for scenario in np.flatnonzero(~booking.qualified)[:_MOST_TOP_UPS]:
        if meets(booking.estimate, target) or not (best_offer or meets(within_reach, target)):
            break
        if booking.qualified[scenario]:
            continue
        if (more := _top_up(booking, choices.up[scenario], room)) is None:
            within_reach -= choices.chance[scenario]
        else:
            booking, room = booking.holding(booking.mbps + more), room - more @ choices.takes
    return booking


def trimmed(booking: Booking) -> Booking:
    """Without the tunnels that add nothing to the hard guarantee."""
    useful = np.zeros(len(booking.mbps), np.bool_)
    useful[
        [tunnel for pair in range(len(booking.needed)) for way in booking.ways(pair) for tunnel in way]
    ] = True
    return booking.holding(booking.mbps * useful)


def _from_catalogue(asking: Booking, room: Floats, price: Floats) -> Booking:
    """Each pair gets an equal part of the allowed downtime, or else the best that there is."""
    demand, room, mbps = asking.demand, room.copy(), []
    target = 1 - (1 - demand.target) / len(demand.pairs)
    for part, pair in zip(asking.choices.parts, demand.pairs, strict=True):
        options = part.catalogue
        fits = (options.load <= room[part.links] / (ENOUGH * pair.mbps)).all(axis=1)
        if demand.unsplit:
            fits &= options.unsplit
        if not fits.any():
            mbps.append(np.zeros(len(part.routes)))
            continue
        good = np.flatnonzero(fits & (options.availability >= min(target, options.availability[fits].max())))
        best = good[np.argmin(options.load[good] @ price[part.links])]
        room[part.links] = np.maximum(room[part.links] - pair.mbps * options.load[best], 0.0)
        mbps.append(pair.mbps * options.shares[best])
    return asking.holding(np.concatenate(mbps))


def _top_up(booking: Booking, up: Bools, room: Floats) -> Floats | None:
    """What to add so that these tunnels hold the demand: on one if it has room, else on the safest."""
    choices, more, room = booking.choices, np.zeros(len(up)), room.copy()
    for pair, needed in enumerate(booking.needed):
        open_ = up & (choices.pair == pair)
        short = needed - booking.usable[open_].sum()
        while short > (1 - ENOUGH) * needed:
            width = np.where(choices.takes > 0, room, np.inf).min(axis=1, initial=np.inf)
            wanted = needed - booking.mbps if booking.demand.unsplit else np.full(len(up), short)
            usable = open_ & (width >= ENOUGH * wanted)
            if not (usable.any() or booking.demand.unsplit):
                usable = open_ & (width > (1 - ENOUGH) * needed)
            if not usable.any():
                return None
            tunnel = np.argmin(np.where(usable, choices.risk, np.inf))
            more[tunnel], open_[tunnel] = min(wanted[tunnel], width[tunnel]), False
            room -= more[tunnel] * choices.takes[tunnel]
            short = 0.0 if booking.demand.unsplit else short - more[tunnel]
    return more
