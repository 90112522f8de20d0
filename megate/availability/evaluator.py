"""The hard guarantee, worked out from paths alone. It shares no scenario, sum or bound with the planners."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from megate.model import Topology

ROUNDING = 1e-13  # of an availability: 3 µs a year

_NEGLIGIBLE = 1e-16  # a less likely state counts as a failure


def availability(topology: Topology, needs: Sequence[Sequence[Iterable[int]]]) -> float:
    """The probability that each need has a way whose links are all up.

    A need is a site pair, and a way is the links of the tunnels that together carry all of its traffic.
    Links are decided one by one, keeping the probability of each set of ways that is still whole.
    """
    cut_by: dict[tuple[str, ...], int] = defaultdict(int)  # link → the ways that it cuts, a bit for each
    ways_of_need, bit = [], 1
    for ways in needs:
        first = bit
        for way in ways:
            for link in way:
                cut_by[tuple(sorted(topology.link_ends(link)))] |= bit
            bit <<= 1
        ways_of_need.append(bit - first)
    if not all(ways_of_need):
        return 0.0
    whole = {bit - 1: 1.0}
    for (a, b), cut in cut_by.items():
        fails = max(float(topology.failure_probability[link]) for link in topology.links_between(a, b))
        touched = [ways for ways in ways_of_need if ways & cut]
        after: dict[int, float] = defaultdict(float)
        for left, chance in whole.items():
            after[left] += chance * (1 - fails)
            if chance * fails > _NEGLIGIBLE and all(left & ~cut & ways for ways in touched):
                after[left & ~cut] += chance * fails
        whole = after
    return min(1.0, sum(whole.values()))


def meets(achieved: float, target: float) -> bool:
    return achieved >= target - 2 * ROUNDING
