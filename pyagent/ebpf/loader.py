"""Compiles and loads the sources in bpf/ with the distribution's BCC, without kernel headers."""

import importlib.util
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import IntEnum
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from megate.errors import MegateError
from pyagent.ebpf.maps import Map
from pyagent.ebpf.syscall import pin

_PACKAGE = Path(__file__).parent.parent
SOURCES = _PACKAGE / "bpf" if (_PACKAGE / "bpf").is_dir() else _PACKAGE.parent / "bpf"  # wheel, or checkout
_DEBIAN_PACKAGES = "/usr/lib/python3/dist-packages"

# BCC's built-in headers include these. bpf/kernel.h has the little that they use of them.
_EMPTY_HEADERS = (
    "asm/page.h",
    "linux/bpf_common.h",
    "linux/log2.h",
    "linux/types.h",
    "linux/version.h",
    "uapi/linux/bpf.h",
    "uapi/linux/if_ether.h",
    "uapi/linux/if_packet.h",
    "uapi/linux/ptrace.h",
)


class ProgramType(IntEnum):
    KPROBE = 2
    TC = 3
    CGROUP_SKB = 8
    RAW_TRACEPOINT = 17


class Module:
    """One compiled C file of bpf/, with its maps."""

    def __init__(self, source: str | Path, defines: Mapping[str, int] | None = None) -> None:
        bcc = import_bcc()
        text = _with_includes(SOURCES / source, set())
        flags = [f"-D{name}={value}" for name, value in (defines or {}).items()]
        try:
            with _stand_in_kernel_headers():
                self._bpf = bcc.BPF(text=text.encode(), cflags=flags)
        except Exception as error:  # BCC raises nothing narrower
            raise MegateError(f"BCC cannot build {source}; `megate-agent doctor` may say why") from error

    def map(self, name: str) -> Map:
        return Map(os.dup(self._map_fd(name)))

    def keep_map(self, name: str, path: Path) -> None:
        """Use the map pinned there if it has the same shape, else pin ours. Call before `program`."""
        with suppress(FileNotFoundError):
            if (earlier := Map.pinned(path)).shape == self.map(name).shape:
                os.dup2(earlier.fd, self._map_fd(name), inheritable=False)  # the code names maps by number
                return
        pin(self._map_fd(name), path)

    def program(self, name: str, kind: ProgramType = ProgramType.TC) -> int:
        """Load a function into the kernel. Returns its file descriptor, which the module owns."""
        try:
            return int(self._bpf.load_func(name, kind).fd)
        except Exception as error:
            raise MegateError(f"the kernel refuses the program {name}: {error}") from error

    def _map_fd(self, name: str) -> int:
        if (fd := int(import_bcc().lib.bpf_table_fd(self._bpf.module, name.encode()))) < 0:
            raise KeyError(name)
        return fd


def find_bcc() -> Path | None:
    """The folder of the real BCC. PyPI has an unrelated `bcc`, and a venv hides the distribution's."""
    for folder in (*sys.path, _DEBIAN_PACKAGES):
        spec = PathFinder.find_spec("bcc", [folder])
        if spec and spec.origin and Path(spec.origin).with_name("libbcc.py").exists():
            return Path(spec.origin).parent
    return None


def import_bcc() -> ModuleType:
    """Import BCC alone, leaving the distribution's other packages out of sight."""
    if hasattr(sys.modules.get("bcc"), "BPF"):
        return sys.modules["bcc"]
    folder = find_bcc()
    spec = PathFinder.find_spec("bcc", [str(folder.parent)]) if folder else None
    if not spec or not spec.loader:
        raise MegateError("BCC is not installed: apt install python3-bpfcc (PyPI's `bcc` is something else)")
    module = sys.modules["bcc"] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except (ImportError, OSError, AttributeError) as error:
        del sys.modules["bcc"]
        raise MegateError(f"BCC in {folder} does not load: {error}; reinstall python3-bpfcc") from error
    return module


def _with_includes(source: Path, seen: set[str]) -> str:
    """BCC rewrites calls on maps in the main file only, so our headers are pasted into it."""
    lines = [f'#line 1 "{source.name}"']
    for number, line in enumerate(source.read_text(encoding="utf-8").splitlines(), 1):
        included = re.fullmatch(r'#include "(.+)"', line)
        if included and included[1] not in seen:
            seen.add(included[1])
            lines += [_with_includes(SOURCES / included[1], seen), f'#line {number + 1} "{source.name}"']
        else:
            lines.append("" if included or line == "#pragma once" else line)
    return "\n".join(lines) + "\n"


@contextmanager
def _stand_in_kernel_headers() -> Iterator[None]:
    with tempfile.TemporaryDirectory(prefix="megate-") as tree:
        include = Path(tree, "include")
        for name in _EMPTY_HEADERS:
            (include / name).parent.mkdir(parents=True, exist_ok=True)
            (include / name).touch()
        (include / "linux/kconfig.h").symlink_to(SOURCES / "kernel.h")
        os.environ["BCC_KERNEL_SOURCE"] = tree
        try:
            yield
        finally:
            del os.environ["BCC_KERNEL_SOURCE"]
