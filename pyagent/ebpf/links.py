"""Attaching programs through pinned links, which outlive the process and go when the pin is removed."""

import os
import platform
from pathlib import Path

from pyagent.ebpf.syscall import Command, attributes, bpf, buffer, call, pin

KPROBE_SOURCE = Path("/sys/bus/event_source/devices/kprobe")
_PERF_EVENT_OPEN = 298 if platform.machine() == "x86_64" else 241
_CLOSE_ON_EXEC = 8
_CGROUP_EGRESS, _PERF_EVENT = 1, 41


def attach_cgroup_egress(program: int, cgroup: Path, link: Path) -> None:
    _link(program, os.open(cgroup, os.O_RDONLY | os.O_DIRECTORY), _CGROUP_EGRESS, link)


def attach_tracepoint(program: int, name: str, link: Path) -> None:
    _keep(bpf(Command.RAW_TRACEPOINT_OPEN, "QI", buffer(name.encode() + b"\0"), program), link)


def attach_kprobe(program: int, function: str, link: Path, *, on_return: bool = False) -> None:
    name = buffer(function.encode() + b"\0")
    source = int((KPROBE_SOURCE / "type").read_text())
    event = attributes("IIQ40xQ8x", source, 72, on_return, name)  # struct perf_event_attr
    _link(program, call(_PERF_EVENT_OPEN, event, -1, 0, -1, _CLOSE_ON_EXEC), _PERF_EVENT, link)


def _link(program: int, target: int, attach_type: int, link: Path) -> None:
    try:
        _keep(bpf(Command.LINK_CREATE, "III", program, target, attach_type), link)
    finally:
        os.close(target)


def _keep(fd: int, link: Path) -> None:
    try:
        pin(fd, link)
    finally:
        os.close(fd)
