"""Loads bpf/router.c and attaches it to the ports of some sites."""

import socket
import struct
from collections.abc import Container, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from pyroute2 import IPRoute

from megate.wire import VXLAN_PORT
from pyagent.ebpf import tc
from pyagent.ebpf.loader import Module
from pyagent.ebpf.maps import index
from pyagent.router import kernel
from pyagent.router.service import OUTCOMES
from pyagent.router.site import Site, inside

_FILTER_NAME = "megate_router"


class KernelPlane:
    """One program for all sites, so that a lab of a hundred routers compiles it once."""

    forwards_in_kernel = True

    def __init__(self, sites: Sequence[Site]) -> None:
        self._slots = {site: slot for slot, site in enumerate(sites)}
        defines = {outcome.upper(): number for number, outcome in enumerate(OUTCOMES)} | {
            "OUTCOMES": len(OUTCOMES),
            "MARK_STRIPPED": kernel.MARK_STRIPPED,
            "VXLAN_PORT": VXLAN_PORT,
        }
        sizes = {
            "neighbours": sum(len(site.ifindex) for site in sites),
            "outcomes": len(sites) * len(OUTCOMES),
        }
        module = Module("router.c", defines, sizes)
        self._neighbours, self._outcomes = module.map("neighbours"), module.map("outcomes")
        program = module.program("route_packet")
        for site, slot in self._slots.items():
            self.update(site)
            with inside(site.config.netns), IPRoute() as netlink:
                _detach_except(netlink, site.ifindex.values())  # a former port must not stay trusted
                for port in site.config.ports:
                    device, class_id = site.ifindex[port.interface], slot << 1 | port.trusted
                    tc.attach(netlink, device, tc.Hook.INGRESS, program, _FILTER_NAME, classid=class_id)

    def update(self, site: Site) -> None:
        """Only silence is news: the program asks the kernel about carrier, and leaves IP routes to it."""
        for port in site.config.ports:
            if port.peer_site and port.peer_address:
                hop = struct.pack("=H", self._slots[site]) + port.peer_site.to_bytes(2)
                if port.interface in site.silent:
                    self._neighbours.discard(hop)
                else:
                    device = struct.pack("=I", site.ifindex[port.interface])
                    self._neighbours[hop] = device + socket.inet_aton(port.peer_address)

    def counters(self, site: Site) -> Mapping[str, int]:
        first = self._slots[site] * len(OUTCOMES)
        return {outcome: self._outcomes.total(index(at)) for at, outcome in enumerate(OUTCOMES, first)}


def start(sites: Sequence[Site]) -> AbstractContextManager[KernelPlane]:
    """The program stays when the agent ends, so a restart or an upgrade loses no packet."""
    return nullcontext(KernelPlane(sites))


def detach(site: Site) -> None:
    with inside(site.config.netns), IPRoute() as netlink:
        _detach_except(netlink, ())
    kernel.remove_routes(site)


def _detach_except(netlink: IPRoute, kept: Container[int]) -> None:
    for device, _ in socket.if_nameindex():
        if device not in kept and tc.detach(netlink, device, tc.Hook.INGRESS, _FILTER_NAME):
            tc.remove_unused_clsact(netlink, device)
