"""The site LP as a market: links post prices, and pairs take turns moving to their best tunnel.

This is the method of multipliers with coordinate ascent. A link's price is

    max(0, multiplier + stiffness·(load − capacity))

and it changes with every move, so pairs do not all rush to the same cheap link. One Mbit/s on a tunnel
earns `1 − ε·weight − Σ prices`, plus `ε·loyalty` while the tunnel carries no more than it held in the
previous plan; refused traffic earns 0. After each pass a link's price becomes its multiplier, which
drives overload to zero.
"""

from typing import NamedTuple

import numpy as np

from megate.jit import inner_kernel, kernel
from megate.model.arrays import Floats, Ints

_REFUSED = -1  # in place of a tunnel
_NEGLIGIBLE = 1e-9


class Book(NamedTuple):
    """Who has what. Tunnels keep their positions as more are added, so a pair lists those it may use."""

    first: Ints  # pair → its places in `listed`
    listed: Ints
    offsets: Ints  # tunnel → links
    links: Ints
    weight: Floats
    held: Floats
    mbps: Floats
    refused: Floats  # of each pair


class Terms(NamedTuple):
    epsilon: float
    loyalty: float
    stiffness: Floats
    pressure: Floats  # each link's price, before it is cut off at 0
    prices: Floats


class Survey(NamedTuple):
    """For each pair, at one set of prices."""

    cheapest: Floats  # the price of its cheapest tunnel
    best: Floats  # what one more Mbit/s would earn
    lead: Floats  # of its best choice over the next
    regret: Floats  # what it would gain by moving


@kernel
def survey(book: Book, terms: Terms, start: int, stop: int, found: Survey) -> None:
    bonus = terms.epsilon * terms.loyalty
    earnings = np.empty(book.first[stop] - book.first[start])
    for pair in range(start, stop):
        first, count = book.first[pair], book.first[pair + 1] - book.first[pair]
        cheapest, best, second = np.inf, 0.0, -np.inf
        for choice in range(count):
            tunnel = book.listed[first + choice]
            price = _price(book.offsets, book.links, terms.prices, tunnel)
            earns = earnings[choice] = 1 - terms.epsilon * book.weight[tunnel] - price
            cheapest, best, second = min(cheapest, price), max(best, earns), max(second, min(best, earns))
        regret = best * book.refused[pair]
        for choice in range(count):
            tunnel = book.listed[first + choice]
            forgone, mbps, held = best - earnings[choice], book.mbps[tunnel], book.held[tunnel]
            regret += forgone * mbps - bonus * min(mbps, held) + held * max(0.0, bonus - forgone)
        found.cheapest[pair], found.best[pair] = cheapest, best
        found.lead[pair], found.regret[pair] = best - second, regret


@kernel
def trade(book: Book, terms: Terms, pairs: Ints) -> None:
    """Let each of these pairs in turn make its best move, as far as it pays."""
    side = np.zeros(len(terms.prices))  # +1 on links that gain traffic, −1 on those that lose it
    touched = np.empty(2 * len(terms.prices), np.int64)
    for pair in pairs:
        origin, target, profit = _best_move(book, terms, pair)
        if profit > _NEGLIGIBLE:
            _move(book, terms, pair, origin, target, profit, side, touched)


@inner_kernel
def _price(offsets: Ints, links: Ints, prices: Floats, tunnel: int) -> float:
    price = 0.0
    for at in range(offsets[tunnel], offsets[tunnel + 1]):
        price += prices[np.uint32(links[np.uint64(at)])]  # unsigned, to spare the tests for negative indexes
    return price


@inner_kernel
def _best_move(book: Book, terms: Terms, pair: int) -> tuple[int, int, float]:
    """The tunnel to leave, the one to join, and the profit per Mbit/s."""
    origin, target, bonus = _REFUSED, _REFUSED, terms.epsilon * terms.loyalty
    worst, best = 0.0 if book.refused[pair] > 0 else np.inf, 0.0
    for place in range(book.first[pair], book.first[pair + 1]):
        tunnel = book.listed[place]
        earns = (
            1 - terms.epsilon * book.weight[tunnel] - _price(book.offsets, book.links, terms.prices, tunnel)
        )
        joining = earns + bonus * (book.mbps[tunnel] < book.held[tunnel])
        leaving = earns + bonus * (book.mbps[tunnel] <= book.held[tunnel])
        if joining > best:
            target, best = tunnel, joining
        if book.mbps[tunnel] > 0 and leaving < worst:
            origin, worst = tunnel, leaving
    return origin, target, best - worst


@inner_kernel
def _move(
    book: Book, terms: Terms, pair: int, origin: int, target: int, profit: float, side: Floats, touched: Ints
) -> None:
    mbps, held = book.mbps, book.held
    most = book.refused[pair] if origin == _REFUSED else mbps[origin]
    if origin != _REFUSED and mbps[origin] > held[origin]:
        most -= held[origin]
    if target != _REFUSED and mbps[target] < held[target]:
        most = min(most, held[target] - mbps[target])

    count = 0
    for tunnel, sign in ((origin, -1.0), (target, 1.0)):
        if tunnel != _REFUSED:
            for at in range(book.offsets[tunnel], book.offsets[tunnel + 1]):
                side[book.links[at]] += sign
                touched[count], count = book.links[at], count + 1
    amount = _break_even(terms, touched[:count], side, profit, most)
    for link in touched[:count]:
        terms.pressure[link] += side[link] * terms.stiffness[link] * amount
        terms.prices[link], side[link] = max(0.0, terms.pressure[link]), 0.0
    for tunnel, sign in ((origin, -1.0), (target, 1.0)):
        if tunnel == _REFUSED:
            book.refused[pair] += sign * amount
        else:
            mbps[tunnel] += sign * amount
            if abs(mbps[tunnel] - held[tunnel]) < 1e-12 * held[tunnel]:
                mbps[tunnel] = held[tunnel]  # rounding must not hide the point where loyalty ends


@inner_kernel
def _break_even(terms: Terms, links: Ints, side: Floats, profit: float, most: float) -> float:
    """How much to move, up to `most`, before rising prices eat the profit: Newton's method in a bracket."""
    low, high, amount = 0.0, most, most
    for _ in range(30):
        left, slope = profit, 0.0
        for link in links:
            after = terms.pressure[link] + side[link] * terms.stiffness[link] * amount
            left -= side[link] * (max(0.0, after) - terms.prices[link])
            slope += abs(side[link]) * terms.stiffness[link] * (after > 0)
        if abs(left) <= 1e-3 * profit or (left > 0 and amount == most):
            return amount
        low, high = (amount, high) if left > 0 else (low, amount)
        amount += left / slope
        if not low < amount < high:
            amount = (low + high) / 2
    return low


@kernel
def shed(offsets: Ints, links: Ints, mbps: Floats, excess: Floats, tunnels: Ints) -> None:
    """Remove all overload from these tunnels, in order. Few are cut, so most pairs keep all their flows."""
    for tunnel in tunnels:
        cut = 0.0
        for at in range(offsets[tunnel], offsets[tunnel + 1]):
            cut = max(cut, min(mbps[tunnel], excess[links[at]]))
        mbps[tunnel] -= cut
        for at in range(offsets[tunnel], offsets[tunnel + 1]):
            excess[links[at]] -= cut
