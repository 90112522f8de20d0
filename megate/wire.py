"""The source-route header that follows the VXLAN header. docs/wire-format.md has the rules."""

import struct
from collections.abc import Sequence

VXLAN_PORT = 4789
VXLAN_FLAG_ROUTED = 0x40
MAX_HOPS = 64
MAX_SITE_NUMBER = 0xFFFF

# Outer DSCP by class: EF, AF21 and AF11. Traffic above its granted rate becomes LE (RFC 8622).
DSCP_OF_CLASS = {1: 46, 2: 18, 3: 10}
DSCP_SCAVENGER = 1


def header_size(hop_count: int) -> int:
    """Bytes that a route of this many hops adds to a packet."""
    return 4 + (2 * hop_count + 3) // 4 * 4


def encode_header(hops: Sequence[int]) -> bytes:
    """The header as a host writes it; `hops` are the numbers of the sites after the first."""
    if not 1 <= len(hops) <= MAX_HOPS:
        raise ValueError(f"a source route has 1 to {MAX_HOPS} hops, not {len(hops)}")
    return struct.pack(f"!BBH{len(hops)}H", len(hops), 0, 0, *hops).ljust(header_size(len(hops)), b"\0")
