"""The host agent's loop."""

import gc
import logging
import shutil
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import msgspec
from pyroute2 import IPRoute, NetlinkError

from megate.database.address import Address
from megate.database.hosts import Demand, Instance
from megate.errors import MegateError
from pyagent.host.attachments import Attachments, Identity
from pyagent.host.build import build
from pyagent.host.config import HostConfig, read_config
from pyagent.host.dataplane import DataPlane
from pyagent.host.instances import Present, find_instances, namespace_addresses, shared_addresses
from pyagent.host.pins import Pins
from pyagent.host.traffic import Meter, demand_of
from pyagent.host.underlay import device_index, offload_remedy
from pyagent.sync import HostSync

log = logging.getLogger(__name__)

_LONGEST_TICK = 1.0
_RELOADABLE = ("instances", "excess", "vxlan_port", "path_mtu", "idle_seconds", "device")


class Host:
    """A data plane that follows the instances. Leaving it, in whatever way, leaves it running."""

    def __init__(self, config: HostConfig, cleanup: ExitStack) -> None:
        device_index(config.device)
        self.config, self.pins = config, Pins(config.pins)
        self.pins.create()
        cleanup.enter_context(self.pins.locked())
        self._has_kprobes = build(config, self.pins)
        self.plane = DataPlane(self.pins)
        self.meter = Meter(self.plane.maps["traffic"])
        self.instances: list[Present] = []
        self.identity: Identity | None = None  # until attached
        self.troubles: list[str] = []  # of single instances, which must not stop the others
        self._written: tuple[list[Present], set[bytes]] | None = None
        self._netlink = cleanup.enter_context(IPRoute())
        self._attachments = Attachments(self.pins)
        cleanup.callback(self._attachments.close)

    def refresh(self) -> None:
        """Bring the maps and attachments in line with the config and with what exists."""
        self.plane.configure(self.config, bool(offload_remedy(self._netlink, self.config.device)))
        self.instances = find_instances(self.config.instances)
        own_addresses = namespace_addresses()
        if (self.instances, own_addresses) != self._written:
            self.plane.set_instances(self.instances, own_addresses)
            self._written = (self.instances, own_addresses)
        self.identity = self.identity or self._attach_identity()
        self.troubles = [
            *self._attachments.follow_cgroups(self._needing_cgroup_hook(own_addresses)),
            *self._attachments.follow_devices(self._netlink, self.config.device, self.instances),
        ]
        for folder in self.pins.other_layouts():
            shutil.rmtree(folder)

    def measure(self) -> tuple[Sequence[Instance], Demand]:
        demand = demand_of(self.meter.read(), {instance.id: instance.name for instance in self.instances})
        self.meter.forget_idle(self.config.idle_seconds)
        reported = [Instance(one.name, one.vni, one.addresses, one.qos, one.weight) for one in self.instances]
        return reported, demand

    def _needing_cgroup_hook(self, own_addresses: set[bytes]) -> list[Present]:
        if self.identity == "cgroup":
            return self.instances
        if self.config.identity == "kprobe":
            return []
        # Containers of one pod have neither an address nor, once routed, a socket to tell them apart,
        # and the kprobe misses a connection that is older than the agent or that conntrack still remembers.
        shared = {one for one in shared_addresses(self.instances) if one[0] not in own_addresses}
        return [
            one for one in self.instances if any((address, one.vni) in shared for address in one.addresses)
        ]

    def _attach_identity(self) -> Identity:
        self._attachments.trace_processes()
        if self._has_kprobes:
            try:
                self._attachments.attach_kprobes()
                return "kprobe"
            except OSError as error:
                if self.config.identity == "kprobe":
                    raise MegateError(
                        f"cannot attach the kprobe: {error}; see `megate-agent doctor`"
                    ) from error
                log.info("using the cgroup hook: cannot attach the kprobe: %s", error)
        self._attachments.detach_kprobes()
        return "cgroup"


def run(
    path: Path, config: HostConfig, database: Address, stop: threading.Event, ready: Callable[[], None]
) -> None:
    with ExitStack() as cleanup:
        host = Host(config, cleanup)
        if host.pins.other_layouts() and not _pull_first_paths(host, database, stop):
            return
        sync = HostSync(
            database,
            config.host,
            host.measure,
            host.plane.install,
            poll_seconds=config.poll_seconds,
            report_seconds=config.report_seconds,
            subscribe_mbps=config.subscribe_mbps,
            installed=host.plane.active().version,
        )
        cleanup.callback(sync.close)
        if config.metrics:
            from pyagent.host.metrics import Metrics, serving  # an agent without metrics starts faster

            metrics = Metrics(host.plane, sync, lambda: (len(host.instances), len(host.meter.latest.flows)))
            cleanup.enter_context(serving(config.metrics_address, metrics))
        host.refresh()
        host.plane.beat(sync.version, None)
        ready()
        _serve(_Chores(path, host), sync, stop, min(_LONGEST_TICK, config.report_seconds))


def _pull_first_paths(host: Host, database: Address, stop: threading.Event) -> bool:
    """Another release's programs keep steering, and its last report stands, until ours have paths."""
    sync, told = HostSync(database, host.config.host, host.measure, host.plane.install), None
    while True:
        trouble = "the database has none for this host"
        try:
            sync.poll()
        except (MegateError, OSError) as error:
            trouble = str(error)
        if host.plane.active().version:
            return True
        message = f"another release's programs steer until this one has paths: {trouble}"
        if message != told:
            log.warning("%s", told := message)
        host.plane.beat(0, message)
        if stop.wait(_LONGEST_TICK):
            return False


def _serve(chores: "_Chores", sync: HostSync, stop: threading.Event, tick: float) -> None:
    gc.freeze()
    while not stop.is_set():
        gc.collect()  # pyroute2's messages hold cycles, which would pile up; what is frozen is not walked
        next_tick = time.monotonic() + tick
        while (left := next_tick - time.monotonic()) > 0 and not stop.is_set():
            sync.serve(min(left, 0.25))
            chores.host.plane.beat(sync.version, chores.error or sync.error)
        chores.do()


class _Chores:
    """Follows the config file and the instances. Trouble is told once, and the last good state stays."""

    def __init__(self, path: Path, host: Host) -> None:
        self.host = host
        self.error: str | None = None
        self._path, self._started_with = path, host.config
        self._stamp: tuple[int, ...] = ()

    def do(self) -> None:
        errors = []
        for chore in (self._reload, self.host.refresh):
            try:
                chore()
            except (MegateError, OSError, NetlinkError) as error:
                errors.append(str(error))
        errors += self.host.troubles
        if errors and errors[0] != self.error:
            log.warning("%s", errors[0])
        self.error = errors[0] if errors else None

    def _reload(self) -> None:
        file = self._path.stat()
        if (stamp := (file.st_ino, file.st_ctime_ns, file.st_size)) == self._stamp:
            return
        config = read_config(self._path)
        device_index(config.device)
        reloaded = {key: getattr(config, key) for key in _RELOADABLE}
        self.host.config, self._stamp = msgspec.structs.replace(self.host.config, **reloaded), stamp
        for key in config.__struct_fields__:
            if key not in _RELOADABLE and getattr(config, key) != getattr(self._started_with, key):
                log.warning("%s: the new `%s` takes effect at the next start", self._path, key)
