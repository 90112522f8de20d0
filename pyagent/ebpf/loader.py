"""Loads compiled programs into the kernel through BCC, on new maps or on pinned ones."""

import ctypes
import os
import struct
import weakref
from collections.abc import Mapping
from contextlib import suppress
from enum import IntEnum
from pathlib import Path

from megate.errors import MegateError
from pyagent.ebpf.compiler import compile_source, import_bcc
from pyagent.ebpf.maps import Map
from pyagent.ebpf.syscall import pin

_INSTRUCTION = struct.Struct("<BBhi")  # opcode, registers, offset, immediate
_LOAD_64, _FROM_MAP_FD = 0x18, 1
_LICENCE = b"GPL"  # what BCC declares for every program; the tracing helpers ask for it


class ProgramType(IntEnum):
    KPROBE = 2
    TC = 3
    CGROUP_SKB = 8
    RAW_TRACEPOINT = 17


class Module:
    """One C file of bpf/, with its maps. `sizes` overrides the number of entries of some."""

    def __init__(
        self,
        source: str | Path,
        defines: Mapping[str, int] | None = None,
        sizes: Mapping[str, int] | None = None,
    ) -> None:
        self._compiled = compile_source(source, defines or {})
        self._shapes = {
            name: shape._replace(max_entries=(sizes or {}).get(name, shape.max_entries))
            for name, shape in self._compiled.shapes.items()
        }
        self._maps: dict[str, Map] = {}

    def map(self, name: str) -> Map:
        if name not in self._maps:
            inner = self._compiled.inner.get(name)
            self._maps[name] = Map.create(self._shapes[name], name, self.map(inner) if inner else None)
        return self._maps[name]

    def keep_map(self, name: str, path: Path) -> None:
        """Use the map pinned there if it has the same shape, else pin a new one. Call before `program`."""
        with suppress(FileNotFoundError):
            if (earlier := Map.pinned(path)).shape == self._shapes[name]:
                self._maps[name] = earlier
                return
        pin(self.map(name).fd, path)

    def program(self, name: str, kind: ProgramType = ProgramType.TC) -> int:
        """Load a function into the kernel. Returns its file descriptor, which the module owns."""
        code = bytearray(self._compiled.functions[name])
        for row, (opcode, registers, _, number) in enumerate(_INSTRUCTION.iter_unpack(bytes(code))):
            if opcode == _LOAD_64 and registers >> 4 == _FROM_MAP_FD:
                fd = self.map(self._compiled.numbers[number]).fd
                _INSTRUCTION.pack_into(code, row * _INSTRUCTION.size, opcode, registers, 0, fd)
        load = import_bcc().lib.bcc_prog_load  # prints the verifier's log if it fails
        if (fd := int(load(int(kind), name.encode(), bytes(code), len(code), _LICENCE, 0, 0, None, 0))) < 0:
            raise MegateError(f"the kernel refuses the program {name}: {os.strerror(ctypes.get_errno())}")
        weakref.finalize(self, os.close, fd)
        return fd
