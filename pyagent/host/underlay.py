"""The device that carries the VXLAN packets."""

import socket
from contextlib import closing

from pyroute2 import IPRoute
from pyroute2.ethtool.ioctl import EthtoolError, IoctlEthtool

from megate.errors import MegateError

_TUNNEL_OFFLOADS = ("tx-udp_tnl-segmentation", "tx-udp_tnl-csum-segmentation")


def device_index(name: str) -> int:
    try:
        return socket.if_nametoindex(name)
    except OSError:
        known = ", ".join(known for _, known in socket.if_nameindex())
        raise MegateError(f"there is no device {name!r}; this host has {known}") from None


def offload_remedy(netlink: IPRoute, name: str) -> str | None:
    """If the card would segment VXLAN packets itself, not knowing our header, the command that stops it."""
    [link] = netlink.get_links(device_index(name))
    if link.get(("linkinfo", "kind")) == "veth":  # it claims every offload, and performs none
        return None
    try:
        with closing(IoctlEthtool(name)) as card:
            features = card.get_features()
    except EthtoolError:
        return None
    switches = [f"{feature} off" for feature in _TUNNEL_OFFLOADS if features[feature]]
    return " ".join(["ethtool -K", name, *switches]) if switches else None
