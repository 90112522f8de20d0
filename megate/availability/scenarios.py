"""Which links may fail together, and how likely that is.

The two directions of a link are one risk, as likely to fail as the worse of them. Risks are independent.
"""

import math
from typing import NamedTuple

import numpy as np

from megate.model import Topology
from megate.model.arrays import Floats, Ints

_NEARLY_ONE = 1 - 1e-15  # keeps the odds finite


class Risks(NamedTuple):
    of_link: Ints
    probability: Floats


def risks_of(topology: Topology) -> Risks:
    ends = np.sort([topology.link_src, topology.link_dst], axis=0).astype(np.int64)
    distinct, of_link = np.unique(ends[0] * len(topology.sites) + ends[1], return_inverse=True)
    probability = np.zeros(len(distinct))
    np.maximum.at(probability, of_link, topology.failure_probability)
    return Risks(of_link, probability)


def scenarios(probability: Floats, failures: int, most: int) -> tuple[Ints, Floats]:
    """Every scenario of up to `failures` risks down, or of fewer if that would make more than `most`.

    A row lists the risks that are down, padded with `len(probability)`. Single failures are always there.
    """
    count, risk = len(probability), np.minimum(probability, _NEARLY_ONE)
    down, chance = np.zeros((1, 0), np.int64), np.array([np.prod(1 - risk)])
    levels, chances = [np.full((1, failures), count)], [chance]
    for size in range(1, min(failures, count) + 1):
        if size > 1 and sum(map(len, chances)) + math.comb(count, size) > most:
            break
        parent, added = np.nonzero(np.arange(count) > down.max(axis=1, initial=-1)[:, np.newaxis])
        down, chance = np.column_stack([down[parent], added]), chance[parent] * (risk / (1 - risk))[added]
        levels.append(np.column_stack([down, np.full((len(down), failures - size), count)]))
        chances.append(chance)
    return np.concatenate(levels), np.concatenate(chances)
