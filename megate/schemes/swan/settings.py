"""What `--set swan.NAME=VALUE` may say; docs/swan.md explains each."""

from typing import Annotated

import msgspec
from msgspec import Meta

from megate.errors import InputError

Scratch = Annotated[float, Meta(ge=0, le=0.5)]

_LEAST_ALPHA = 1.01  # nearer to 1, the paper's steps are more than the exact method's


class Settings(msgspec.Struct):
    alpha: Annotated[float, Meta(ge=1, le=1000)] = 1.0
    geometric: bool = False
    scratch: Scratch = 0.1
    bulk_scratch: Scratch = 0.0
    headroom: Annotated[float, Meta(ge=0, le=100)] | None = 2.0  # standard deviations
    rules: Annotated[int, Meta(ge=1, le=2**31)] | None = None
    rule_scratch: Scratch = 0.1

    def __post_init__(self) -> None:
        if self.geometric and self.alpha < _LEAST_ALPHA:
            raise InputError(f"swan.geometric needs a swan.alpha of {_LEAST_ALPHA} or more; the paper's is 2")
