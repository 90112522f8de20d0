"""The demands between endpoints."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from megate.errors import InputError
from megate.model.arrays import Floats, Ints, conform
from megate.model.topology import Topology

CLASSES = (1, 2, 3)  # latency-critical, default, bulk: in order of priority
DEFAULT_CLASS = 2

Column = Sequence[str] | NDArray[Any]


@dataclass(frozen=True, eq=False)
class Flows:
    """One row for each endpoint pair. Sites are positions in a topology's `sites`."""

    src: pa.Array  # endpoint names: text in files; any type that compares in memory
    dst: pa.Array
    src_site: Ints
    dst_site: Ints
    mbps: Floats
    qos: Ints  # one of CLASSES
    extra: dict[str, NDArray[Any]] = field(default_factory=dict)  # columns that only some schemes read

    def __post_init__(self) -> None:
        conform(self, src_site=np.int32, dst_site=np.int32, mbps=np.float64, qos=np.int8)

    @classmethod
    def from_columns(
        cls,
        topology: Topology,
        *,
        src: Column,
        dst: Column,
        src_site: Column,
        dst_site: Column,
        mbps: ArrayLike,
        qos: ArrayLike = DEFAULT_CLASS,
    ) -> Self:
        """Build from the columns of a flow table, with sites by name. No endpoint pair may come twice."""

        def text(column: Column) -> pa.Array:
            return pa.array(column).cast(pa.string())

        def positions(column: Column) -> Ints:
            coded = text(column).dictionary_encode(null_encoding="encode")
            sites = [topology.find_site(str(name)) for name in coded.dictionary.to_pylist()]
            found: Ints = np.array(sites, np.int32).take(coded.indices)
            return found

        rates = np.asarray(mbps, np.float64)
        if not np.isin(qos, CLASSES).all():
            raise InputError("a class is not 1, 2 or 3")
        classes = np.full(len(rates), qos) if np.ndim(qos) == 0 else np.asarray(qos)
        return cls(text(src), text(dst), positions(src_site), positions(dst_site), rates, classes)

    def __len__(self) -> int:
        return len(self.mbps)

    def take(self, rows: Ints) -> Self:
        return type(self)(
            self.src.take(rows),
            self.dst.take(rows),
            self.src_site[rows],
            self.dst_site[rows],
            self.mbps[rows],
            self.qos[rows],
            {name: column[rows] for name, column in self.extra.items()},
        )
