"""Paths through a topology, and their grouping by site pair."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np

from megate.model.arrays import Floats, Ints, offsets_of, owners_of, sum_by, take_runs
from megate.model.topology import Topology


@dataclass(frozen=True, eq=False)
class Paths:
    """Path p takes `links[offsets[p]:offsets[p + 1]]`. Traffic within a site has a path of no links."""

    offsets: Ints  # int64
    links: Ints  # int32

    @classmethod
    def from_lists(cls, paths: Iterable[Sequence[int]]) -> Self:
        listed = list(paths)
        sizes = np.array([len(path) for path in listed], np.int64)
        return cls(offsets_of(sizes), np.fromiter(chain.from_iterable(listed), np.int32))

    @classmethod
    def concatenate(cls, parts: Sequence["Paths"]) -> Self:
        sizes = np.concatenate([part.hop_counts for part in parts])
        return cls(offsets_of(sizes), np.concatenate([part.links for part in parts]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def hop_counts(self) -> Ints:
        return np.diff(self.offsets)

    def links_of(self, path: int) -> Ints:
        return self.links[self.offsets[path] : self.offsets[path + 1]]

    def sites_of(self, path: int, topology: Topology) -> list[str]:
        """The sites of a path, source first; none for a path of no links."""
        links = self.links_of(path)
        return [topology.sites[site] for site in (*topology.link_src[links[:1]], *topology.link_dst[links])]

    def take(self, chosen: Ints) -> Self:
        offsets, places = take_runs(self.offsets, chosen)
        return type(self)(offsets, self.links[places])

    def total(self, per_link: Floats) -> Floats:
        """For each path, the sum of a value over its links."""
        return self._reduce(np.add, per_link, 0.0)

    def bottleneck(self, per_link: Floats) -> Floats:
        """For each path, the least of a value over its links."""
        return self._reduce(np.minimum, per_link, np.inf)

    def load(self, per_path: Floats, link_count: int) -> Floats:
        """For each link, the sum of a value over the paths that take it."""
        return sum_by(self.links, np.repeat(per_path, self.hop_counts), link_count)

    def _reduce(self, operation: np.ufunc, per_link: Floats, of_none: float) -> Floats:
        result = np.full(len(self), of_none)
        filled = self.hop_counts > 0
        result[filled] = operation.reduceat(per_link[self.links], self.offsets[:-1][filled])
        return result


@dataclass(frozen=True, eq=False)
class Tunnels:
    """The paths that each site pair may use: pair k has paths `first[k]` up to `first[k + 1]`.

    Pairs are sorted by source, then destination. A pair's paths come best first; it may have none.
    """

    src: Ints  # int32
    dst: Ints  # int32
    first: Ints  # int64
    paths: Paths

    def __len__(self) -> int:
        return len(self.src)

    @cached_property
    def pair_of_path(self) -> Ints:
        return owners_of(self.first)

    def take(self, pairs: Ints) -> Self:
        first, paths = take_runs(self.first, pairs)
        return type(self)(self.src[pairs], self.dst[pairs], first, self.paths.take(paths))

    def keep(self, paths: Ints) -> Self:
        """The same pairs with only these paths, which must come pair by pair."""
        first = offsets_of(np.bincount(self.pair_of_path[paths], minlength=len(self)))
        return type(self)(self.src, self.dst, first, self.paths.take(paths))
