"""Spending spare capacity on availability (§3.3), without taking the LP's word for the result."""

import time
from collections.abc import Callable

from megate.availability.admission import Book
from megate.availability.booking import Booking
from megate.availability.programs import solve_reservations
from megate.availability.reserving import cover, trimmed
from megate.solving.lp import SolverError

_FREE_ROUNDS = 2


def schedule(book: Book, acceptable: Callable[[Booking], bool], seconds: float) -> Book:
    """Solve the LP, verify each demand, and repair those that fall short from the room that is left.

    One that cannot be repaired keeps what it held when the LP is solved again, and in the last round all
    do. So the result holds every guarantee that `book` does, which stands if the LP gains nothing.
    """
    before, capacity = list(book.bookings.values()), book.wan.topology.capacity
    keeping: set[str] = set()
    deadline = time.monotonic() + seconds
    for done in range(_FREE_ROUNDS + 1 if before else 0):
        if done == _FREE_ROUNDS:
            keeping = set(book.bookings)
        try:
            left = max(0.0, deadline - time.monotonic())
            solved = solve_reservations(before, capacity, exact=False, keeping=keeping, seconds=left)
        except SolverError:
            break
        draft, short = Book(book.wan, solved), set()
        draft.bookings |= {
            name: trimmed(made) for name, made in draft.bookings.items() if name not in keeping
        }
        for name, made in draft.bookings.items():
            repaired = made if made.holds else cover(made, draft.room)
            if repaired.holds and acceptable(repaired):
                draft.bookings[name] = repaired
            elif name in keeping:
                draft.bookings[name] = book.bookings[name]
            else:
                short.add(name)
        better = Book(book.wan, before)
        if not short and _downtime(draft) < _downtime(book) and better.adopt(list(draft.bookings.values())):
            return better
        keeping |= short or set(book.bookings)
    return book


def _downtime(book: Book) -> float:
    """The shares of their allowed downtime that the demands use, added up."""
    return sum(
        (1 - each.availability) / max(1 - each.demand.target, 1e-12) for each in book.bookings.values()
    )
