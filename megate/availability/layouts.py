"""Whole flows on reservations. A demand may span tunnels, but each of its flows takes one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from megate.availability import evaluator
from megate.availability.admission import Book, Decision
from megate.availability.booking import Booking
from megate.availability.covering import ENOUGH
from megate.availability.demands import Demand
from megate.model import NO_PATH
from megate.model.arrays import Floats, Ints, sum_by
from megate.solving.fastssp import pack


class Traffic(NamedTuple):
    """The flows of one pair of a demand, scaled down if they exceed its bandwidth."""

    rows: Ints
    mbps: Floats


class Layout(NamedTuple):
    """One way to carry all the flows of a pair."""

    tunnel_of_flow: Ints
    links: Ints
    load: Floats  # of those links


@dataclass(frozen=True, eq=False)
class Guarantee:
    """For each pair, its layouts in order of preference. Flows follow the first whose links are up."""

    booking: Booking
    traffic: Sequence[Traffic]
    layouts: Sequence[Sequence[Layout]]

    @cached_property
    def flow_mbps(self) -> Floats:
        return np.concatenate([traffic.mbps for traffic in self.traffic])

    @cached_property
    def availability(self) -> float:
        """The evaluator's word on the flows' own paths, and no more than the full bandwidth would have."""
        needs = [[layout.links.tolist() for layout in layouts] for layouts in self.layouts]
        return min(evaluator.availability(self.booking.wan.topology, needs), self.booking.availability)

    @property
    def holds(self) -> bool:
        return evaluator.meets(self.availability, self.booking.demand.target)


def lay_out(booking: Booking, traffic: Sequence[Traffic], room: Floats | None = None) -> Guarantee:
    """Pack the flows into each set of tunnels that holds the bandwidth. With `room`, the sets may grow."""
    choices, mbps = booking.choices, booking.mbps.copy()
    spare = np.zeros(len(choices.links)) if room is None else room[choices.links]
    weight, layouts = choices.paths.total(booking.wan.weight), []
    for pair, (_, size) in enumerate(traffic):
        found = []
        for way in sorted(booking.ways(pair), key=lambda way: (weight[list(way)].max(), len(way))):
            tunnels = np.array(sorted(way, key=weight.__getitem__))
            if (chosen := _packed(size, tunnels, mbps, choices.takes, spare)) is not None:
                carried = sum_by(chosen, size, len(mbps))
                grown = np.maximum(carried - mbps, 0.0) * (carried * ENOUGH > mbps)
                mbps, spare = mbps + grown, spare - grown @ choices.takes
                taken = choices.takes[np.unique(chosen)].any(axis=0)
                found.append(Layout(chosen, choices.links[taken], (carried @ choices.takes)[taken]))
        layouts.append(found)
    return Guarantee(booking if room is None else booking.holding(mbps), traffic, layouts)


def make_whole(book: Book, traffic: dict[str, list[Traffic]]) -> dict[str, Decision]:
    """Repair the reservations that whole flows do not fit; take out and list those beyond repair.

    A reservation first grows by what does not fit. Then the demand is admitted anew on stricter terms,
    which may move other demands, so all are checked again.
    """
    stricter = {name: _stricter(held.demand, traffic[name]) for name, held in book.bookings.items()}
    refusals, passed = {}, set()
    while held := next((each for each in book.bookings.values() if each not in passed), None):
        name = held.demand.name
        guarantee = lay_out(held, traffic[name])
        if not guarantee.holds:
            grown = lay_out(held, traffic[name], book.room).booking
            guarantee = lay_out(grown, traffic[name])
        if guarantee.holds:
            book.bookings[name] = guarantee.booking
            passed.add(guarantee.booking)
            continue
        del book.bookings[name]
        while stricter[name] and not book.admit(stricter[name].pop()).step:
            pass
        if name not in book.bookings:
            reason = "its flows cannot be divided among the tunnels that it could have"
            refusals[name] = Decision(None, guarantee.availability, reason)
    return refusals


def _stricter(demand: Demand, traffic: list[Traffic]) -> list[Demand]:
    """Terms that whole flows fit more easily, the first choice last: one tunnel, or room for a flow more."""
    padded = (
        replace(pair, mbps=pair.mbps + float(flows.mbps.max(initial=0)))
        for pair, flows in zip(demand.pairs, traffic, strict=True)
    )
    return [replace(demand, pairs=tuple(padded)), replace(demand, unsplit=True)]


def _packed(size: Floats, tunnels: Ints, mbps: Floats, takes: Floats, spare: Floats) -> Ints | None:
    if len(tunnels) == 1 or not len(size):
        return np.full(len(size), tunnels[0], np.int32)
    chosen = pack(np.zeros(len(size), np.int32), size, np.array([0, len(tunnels)]), tunnels, mbps / ENOUGH)
    left = np.flatnonzero(chosen == NO_PATH)
    carried = sum_by(chosen + 1, size, len(mbps) + 1)[1:]
    for flow in left[np.argsort(-size[left], kind="stable")]:
        trials = carried + size[flow] * np.eye(len(mbps))[tunnels]
        growth = np.maximum(trials * ENOUGH - mbps, 0.0) @ takes
        cost = np.where((growth <= np.maximum(spare, 0.0)).all(axis=1), growth.sum(axis=1), np.inf)
        if cost.min() == np.inf:
            return None
        chosen[flow], carried = tunnels[cost.argmin()], trials[cost.argmin()]
    return chosen
