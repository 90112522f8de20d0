"""What `--set ncflow.NAME=VALUE` can choose."""

from typing import Annotated, Literal

import msgspec


class Settings(msgspec.Struct):
    clusters: Annotated[int, msgspec.Meta(ge=1)] | None = None  # None: the square root of the sites
    clustering: Literal["modularity", "spectral"] = "modularity"
    iterations: Annotated[int, msgspec.Meta(ge=1)] = 6
    min_gain: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.01  # stop once an iteration adds a lesser share
