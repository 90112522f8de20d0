"""Array types, and helpers for ragged arrays stored as offsets into one flat array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]


def conform(frozen: object, **dtypes: type[np.generic]) -> None:
    """Give fields the one array type that kernels are compiled for, copying only where needed."""
    for name, dtype in dtypes.items():
        object.__setattr__(frozen, name, np.require(getattr(frozen, name), dtype, ["C", "W"]))


def offsets_of(sizes: Ints) -> Ints:
    """Where each run starts, and last where the final one ends."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def owners_of(offsets: Ints) -> Ints:
    """For each element of the flat array, the run that it is in."""
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets))


def take_runs(offsets: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """The offsets of the chosen runs laid end to end, and their elements' places in the flat array."""
    starts = offsets[chosen]
    sizes = offsets[chosen + 1] - starts
    taken = offsets_of(sizes)
    return taken, np.repeat(starts - taken[:-1], sizes) + np.arange(taken[-1])


def sum_by(group: Ints, values: Floats, groups: int) -> Floats:
    """The sum of the values in each of `groups` groups."""
    return np.bincount(group, values, groups).astype(np.float64, copy=False)
