"""Compiled kernels and the threads that run them.

Kernels release the interpreter lock and run on an ordinary thread pool. Unlike numba's parallel
loops this compiles quickly and does not spin when cores are shared.
"""

import logging
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

_MOST_CHUNKS = 16


def kernel(function: Function) -> Function:
    """Compile on first use and keep the machine code on disk."""
    return _compiled(function)


def inner_kernel(function: Function) -> Function:
    """A kernel for hot loops to call. It allocates nothing, so it can skip counting array references."""
    return _compiled(function, _nrt=False)


def _compiled(function: Function, **flags: bool) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", **flags)(function)
    try:
        compiled.enable_caching()
    except RuntimeError:
        _say_once("No folder can be written to keep compiled code in; set NUMBA_CACHE_DIR.")
    return cast(Function, compiled)


def in_chunks(work: Callable[[int, int], Result], count: int, least: int) -> list[Result]:
    """Call `work(start, stop)` on threads for ranges of at least `least` that cover `count`.

    The ranges do not depend on the number of cores, so neither do the results.
    """
    chunks = max(1, min(_MOST_CHUNKS, count // least))
    if chunks == 1:
        return [work(0, count)]
    cuts = [count * chunk // chunks for chunk in range(chunks + 1)]
    return list(_pool(os.getpid()).map(lambda ends: work(*ends), pairwise(cuts)))


@cache
def _pool(pid: int) -> ThreadPoolExecutor:  # by pid, because threads do not survive a fork
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "megate")


@cache
def _say_once(message: str) -> None:
    logging.getLogger(__name__).info(message)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("megate."):
            _say_once("Compiling kernels for this machine; later runs skip this.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
