"""From demands and flows to verified guarantees, which the scheme keeps from one period to the next."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from megate.availability.admission import Book, Decision, Step
from megate.availability.choices import Wan
from megate.availability.demands import Demand
from megate.availability.layouts import Guarantee, Traffic, lay_out, make_whole
from megate.availability.membership import traffic_of
from megate.availability.scheduling import schedule
from megate.model import Topology
from megate.solving.problem import Problem


@dataclass(frozen=True, eq=False)
class Standing:
    demands: Sequence[Demand]
    admitted: Book  # as admission left it
    refusals: dict[str, Decision]  # by admission
    guarantees: list[Guarantee]
    unfit: dict[str, Decision]  # admitted, but not for the flows that they send


def guarantee(problem: Problem, demands: Sequence[Demand], last_step: Step, failures: int) -> Standing:
    """Admit, fit whole flows, and schedule. Reservations stay as they are for as long as they serve."""
    topology, last = problem.topology, problem.previous and problem.previous.memory
    traffic = traffic_of(demands, topology, problem.flows)
    if isinstance(last, Standing) and last.demands == demands and _same(last.admitted.wan.topology, topology):
        admitted, refusals = last.admitted, last.refusals
        kept = [lay_out(each.booking, traffic[each.booking.demand.name]) for each in last.guarantees]
        if not last.unfit and all(each.holds for each in kept):
            return Standing(demands, admitted, refusals, kept, {})
    else:
        problem.progress("admitting demands")
        wan = Wan(topology, demands, problem.options.tunnel_count, failures)
        admitted, refusals = Book.open(wan, demands, last_step, problem.seconds_left)
    problem.progress("scheduling demands")
    return Standing(demands, admitted, refusals, *_settled(admitted, traffic, problem.seconds_left / 2))


def _settled(
    admitted: Book, traffic: dict[str, list[Traffic]], seconds: float
) -> tuple[list[Guarantee], dict[str, Decision]]:
    book = Book(admitted.wan, admitted.bookings.values())
    unfit = make_whole(book, traffic)
    book = schedule(book, lambda booking: lay_out(booking, traffic[booking.demand.name]).holds, seconds)
    return [lay_out(booking, traffic[name]) for name, booking in book.bookings.items()], unfit


def _same(before: Topology, now: Topology) -> bool:
    """Whether nothing has changed but that links have failed."""
    return (
        before.link_index == now.link_index
        and np.array_equal(before.failure_probability, now.failure_probability)
        and bool(((now.capacity == before.capacity) | (now.capacity == 0)).all())
    )
