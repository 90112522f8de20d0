"""The demands between endpoints."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from megate.model.arrays import Floats, Ints, conform

CLASSES = (1, 2, 3)  # latency-critical, default, bulk: in order of priority
DEFAULT_CLASS = 2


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
