"""Loads bpf/router.c and attaches it to the ports of some sites."""

import socket
import struct
from collections.abc import Mapping, Sequence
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
        neighbours = {
            struct.pack("=H", slot) + port.peer_site.to_bytes(2): (
                struct.pack("=I4s", site.ifindex[port.interface], socket.inet_aton(port.peer_address))
            )
            for site, slot in self._slots.items()
            for port in site.config.ports
            if port.peer_site and port.peer_address
        }
        defines = {outcome.upper(): number for number, outcome in enumerate(OUTCOMES)} | {
            "OUTCOMES": len(OUTCOMES),
            "MARK_STRIPPED": kernel.MARK_STRIPPED,
            "VXLAN_PORT": VXLAN_PORT,
        }
        sizes = {"neighbours": max(len(neighbours), 1), "outcomes": len(sites) * len(OUTCOMES)}
        module = Module("router.c", defines, sizes)
        module.map("neighbours").hold(neighbours)
        self._outcomes = module.map("outcomes")
        program = module.program("route_packet")
        for site, slot in self._slots.items():
            with inside(site.config.netns), IPRoute() as netlink:
                for port in site.config.ports:
                    device, class_id = site.ifindex[port.interface], slot << 1 | port.trusted
                    tc.attach(netlink, device, tc.Hook.INGRESS, program, _FILTER_NAME, classid=class_id)

    def update(self, site: Site) -> None:
        """Nothing to do: the program asks the kernel about links, and leaves IP routes to it."""

    def counters(self, site: Site) -> Mapping[str, int]:
        first = self._slots[site] * len(OUTCOMES)
        return {outcome: self._outcomes.total(index(at)) for at, outcome in enumerate(OUTCOMES, first)}


def start(sites: Sequence[Site]) -> AbstractContextManager[KernelPlane]:
    """The program stays when the agent ends, so a restart or an upgrade loses no packet."""
    return nullcontext(KernelPlane(sites))


def detach(site: Site) -> None:
    with inside(site.config.netns), IPRoute() as netlink:
        for device in site.ifindex.values():
            tc.detach(netlink, device, tc.Hook.INGRESS, _FILTER_NAME)
            tc.remove_unused_clsact(netlink, device)
    kernel.remove_routes(site)
