"""Runs routers of any kind: follows their links, reloads their routes and says how they are."""

import json
import logging
import os
import selectors
import signal
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Protocol

from megate.database.address import find_database
from megate.errors import InputError, MegateError
from megate.files import replacing
from pyagent.router import kernel
from pyagent.router.probes import Probes
from pyagent.router.site import Site
from pyagent.sync import LinkReporter

# What can become of a packet with a source route; bpf/router.c and the P4 count in this order.
OUTCOMES = (
    "forwarded",
    "stripped",
    "repaired",
    "untrusted",
    "bad_outer",
    "truncated",
    "bad_hop_number",
    "bad_offset",
    "bad_reserved",
    "ttl_expired",
)
_STATUS_VERSION = 1
_STATUS_SECONDS = 1.0

log = logging.getLogger(__name__)


class DataPlane(Protocol):
    """What moves the packets of some sites."""

    forwards_in_kernel: bool

    def update(self, site: Site) -> None:
        """The site's routes or working ports have changed."""

    def counters(self, site: Site) -> Mapping[str, int]:
        """Packets so far, for each of OUTCOMES."""


StartDataPlane = Callable[[Sequence[Site]], AbstractContextManager[DataPlane]]


def open_sites(paths: Sequence[Path]) -> list[Site]:
    sites = list(map(Site, paths))
    for key in ("site", "netns"):  # two routers in one namespace would remove each other's routes
        first: dict[object, Site] = {}
        for site in sites:
            if (other := first.setdefault(getattr(site.config, key), site)) is not site:
                raise InputError(f"{other.path} has the same {key}", site.path, key)
    for site in sites:
        site.require_ethernet()
    if os.geteuid() != 0:
        raise MegateError("a router needs root; run this again with sudo")
    return sites


def serve(start: StartDataPlane, sites: Sequence[Site], status: Path | None, db: str | None) -> None:
    """Route until SIGTERM or SIGINT. SIGHUP reads the routes again."""
    signals = _signal_socket()
    with _link_reports(db) as report, start(sites) as plane, selectors.DefaultSelector() as selector:
        selector.register(signals, selectors.EVENT_READ)
        for site in sites:
            selector.register(site, selectors.EVENT_READ)
            kernel.prepare(site, plane.forwards_in_kernel)
            kernel.install_routes(site)
            report(site)
        probes, loads, status_due = Probes(sites), 1, 0.0
        _write_status(status, plane, sites, loads)
        log.info("routing for %s", ", ".join(f"site {site.config.site}" for site in sites))
        while True:
            woken = {
                key.fileobj for key, _ in selector.select(min(status_due, probes.due) - time.monotonic())
            }
            changed = probes.run() | {site for site in sites if site in woken}
            if signals in woken:
                if set(signals.recv(64)) != {signal.SIGHUP}:
                    return
                changed.update(filter(_reload, sites))
                loads += 1
            for site in changed:
                _refresh(site)
                with _surviving(InputError):  # routes that this kind of router cannot hold
                    plane.update(site)
                report(site)
            for site in changed:
                with _surviving(MegateError):  # a port that went down meanwhile will wake us again
                    kernel.install_routes(site)
            if woken or changed or time.monotonic() >= status_due:
                status_due = time.monotonic() + _STATUS_SECONDS
                with _surviving(InputError):  # a full disk is no reason to stop routing
                    _write_status(status, plane, sites, loads)


@contextmanager
def _link_reports(db: str | None) -> Iterator[Callable[[Site], None]]:
    if db is None:
        yield lambda _: None
        return
    with closing(LinkReporter(find_database(db))) as reporter:
        yield lambda site: reporter.update(site.config.site, site.neighbours_up())


@contextmanager
def _surviving(kind: type[MegateError]) -> Iterator[None]:
    try:
        yield
    except kind as error:
        log.error("%s", error)


def _signal_socket() -> socket.socket:
    """A socket that yields one byte, its number, for each signal."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    return reader


def _refresh(site: Site) -> None:
    before = site.up
    site.refresh()
    for interface in sorted(before ^ site.up):
        state = "up" if interface in site.up else "silent" if interface in site.with_carrier else "down"
        log.info("site %d: %s is %s", site.config.site, interface, state)


def _reload(site: Site) -> bool:
    before = site.config
    try:
        site.reload()
    except InputError as error:
        log.error("%s; the routes stay as they were", error)
    return site.config != before


def _write_status(path: Path | None, plane: DataPlane, sites: Sequence[Site], loads: int) -> None:
    if path is None:
        return
    routers = {
        site.config.site: {
            "name": site.config.name,
            "ports": {interface: interface in site.up for interface in site.ifindex},
            "counters": plane.counters(site),
        }
        for site in sites
    }
    with replacing(path) as draft:
        draft.write_text(json.dumps({"version": _STATUS_VERSION, "loads": loads, "routers": routers}))
