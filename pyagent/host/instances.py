"""Finding which of the declared instances exist right now."""

import os
import re
import socket
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import lru_cache
from ipaddress import ip_address
from pathlib import Path

from megate.database.records import instance_id, pack_address
from megate.errors import MegateError
from pyagent.host.config import Declaration
from pyagent.host.pins import mounts


@dataclass
class Present:
    """An instance that exists."""

    name: str
    vni: int
    qos: int
    weight: float
    addresses: tuple[bytes, ...]
    cgroups: dict[int, Path] = field(default_factory=dict)  # by id
    interfaces: list[int] = field(default_factory=list)

    @property
    def id(self) -> int:
        return instance_id(self.name)


def cgroup_root() -> Path | None:
    return next((point for point, kind in mounts() if kind == "cgroup2" and _is_cgroup2(point)), None)


def find_instances(declarations: Sequence[Declaration]) -> list[Present]:
    """A cgroup or interface that several declarations match goes to the first of them."""
    found: dict[str, Present] = {}
    taken: set[tuple[int, Path | None]] = set()
    root, interfaces = cgroup_root(), socket.if_nameindex()
    for declared in declarations:
        for text, number, cgroup in _matches(declared, root, interfaces):
            if (number, cgroup) in taken:
                continue
            taken.add((number, cgroup))
            name = declared.name.replace("*", _last_wildcard(declared.pattern, text))
            if name not in found:
                addresses = tuple(map(pack_address, declared.addresses))
                found[name] = Present(name, declared.vni, declared.qos, declared.weight, addresses)
            instance = found[name]
            if cgroup:
                instance.cgroups[number] = cgroup
                instance.addresses = instance.addresses or _addresses_in(cgroup)
            else:
                instance.interfaces.append(number)
    return list(found.values())


def enclosing_cgroups(instances: Iterable[Present]) -> dict[int, int]:
    """For each cgroup at or below those of the instances, the nearest of these. All by id."""
    declared = sorted((folder, number) for one in instances for number, folder in one.cgroups.items())
    enclosing = {}
    for folder, number in declared:
        for below, _, _ in os.walk(folder):
            with suppress(OSError):  # gone since
                enclosing[Path(below).stat().st_ino] = number
    return enclosing


def shared_addresses(instances: Iterable[Present]) -> set[tuple[bytes, int]]:
    """Each address, with its VNI, that several instances have."""
    uses = Counter((address, instance.vni) for instance in instances for address in set(instance.addresses))
    return {address for address, count in uses.items() if count > 1}


def namespace_addresses(process: Path = Path("/proc/thread-self")) -> set[bytes]:
    """The addresses of a process's network namespace, but for loopback and link-local ones."""
    texts = re.findall(r"(\S+)\n\s+/32 host LOCAL", (process / "net/fib_trie").read_text())
    with suppress(FileNotFoundError):  # no IPv6
        texts += [line[:32] for line in (process / "net/if_inet6").read_text().splitlines()]
    return set(filter(None, map(_packed_if_routable, texts)))


@lru_cache(maxsize=4096)  # every container's are read each second
def _packed_if_routable(text: str) -> bytes | None:
    address = ip_address(text if "." in text else bytes.fromhex(text))
    return None if address.is_loopback or address.is_link_local else pack_address(address)


def _matches(
    declared: Declaration, root: Path | None, interfaces: Iterable[tuple[int, str]]
) -> Iterator[tuple[str, int, Path | None]]:
    """What matched, its ifindex or cgroup id, and the cgroup's folder."""
    if declared.interface:
        yield from (
            (name, number, None) for number, name in interfaces if fnmatchcase(name, declared.pattern)
        )
        return
    if not root:
        raise MegateError("cgroup2 is not mounted: mount -t cgroup2 none /sys/fs/cgroup")
    for folder in _glob(root, declared.pattern):
        with suppress(OSError):  # gone since
            if folder != root and folder.is_dir():
                yield str(folder.relative_to(root)), folder.stat().st_ino, folder


def _glob(root: Path, pattern: str) -> list[Path]:
    while True:
        with suppress(FileNotFoundError):  # a cgroup went away under the walk; a part would drop instances
            return sorted(root.glob(pattern))


def _last_wildcard(pattern: str, text: str) -> str:
    """What the last `*` of the pattern stood for."""
    before, _, after = pattern.rpartition("*")
    start, (end, *below) = before.rpartition("/")[2], after.split("/")
    part = text.split("/")[max(-1 - len(below), -1 - text.count("/"))]
    matched = part.removeprefix(start).removesuffix(end)
    return matched if matched.isprintable() else ascii(matched)[1:-1]  # a tenant may have chosen any bytes


def _addresses_in(cgroup: Path) -> tuple[bytes, ...]:
    """The addresses of a container that has a network namespace of its own."""
    with suppress(OSError):
        ours = Path("/proc/thread-self/ns/net").readlink()
        for members in cgroup.rglob("cgroup.procs"):
            for process in (Path("/proc", pid) for pid in members.read_text().split()):
                with suppress(OSError):  # it has exited
                    if (process / "ns/net").readlink() != ours:
                        return tuple(sorted(namespace_addresses(process)))
    return ()


def _is_cgroup2(point: Path) -> bool:
    return (point / "cgroup.controllers").exists()  # not if a later mount hides it
