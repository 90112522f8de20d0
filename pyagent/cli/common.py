"""What the host agent's verbs share."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from megate.errors import MegateError

DEFAULT_CONFIG = Path("/etc/megate/agent.toml")
ConfigArgument = Annotated[Path, typer.Argument(metavar="[CONFIG]", help="The agent's TOML file.")]


@contextmanager
def as_root() -> Iterator[None]:
    """Whatever the kernel refuses in this block becomes a message."""
    if os.geteuid() != 0:
        raise MegateError("this needs root; run it again with sudo")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy would start a thread for each core
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise MegateError(f"{error}; `megate-agent doctor` may say why") from error
