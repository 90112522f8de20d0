"""Local repair across real routers. A ring is the hard case: no neighbour is a loop-free alternate."""

import socket
import sys
from itertools import pairwise

import pytest

from tests.routers.rig import KINDS, PATIENCE, Routers, require_router
from tests.routers.wan import wan

RING = list(pairwise([1, 2, 3, 4, 5, 6, 7, 1]))
PATH = [1, 2, 3, 4]
# The routers that a packet passes when this link is dead: up to it, back, and round the other way.
DETOURS = {
    None: PATH,
    (1, 2): [1, 7, 6, 5, 4],
    (2, 3): [1, 2, 1, 7, 6, 5, 4],
    (3, 4): [1, 2, 3, 2, 1, 7, 6, 5, 4],
}


@pytest.mark.parametrize("kind", KINDS)
def test_packets_go_round_a_dead_link_with_no_new_routes(kind, tmp_path):
    require_router(kind)
    with wan(RING, [1, 4]) as net, Routers(kind, net.configs(), tmp_path) as routers:
        send, receiver = net.stream(PATH)
        receiver.settimeout(PATIENCE)
        for number, (dead, passed) in enumerate(DETOURS.items()):
            ends = [(site, f"to{peer}") for site, peer in (dead, dead[::-1])] if dead else []
            for site, port in ends:
                net.routers[site].ip(f"link set {port} down")
            routers.wait_until_down(ends)
            send(number)
            payload, [(_, _, ttl)], *_ = receiver.recvmsg(2048, socket.CMSG_SPACE(4))
            assert payload == bytes([8, *bytes(7)]) + number.to_bytes(64)
            assert 64 - int.from_bytes(ttl, sys.byteorder) == len(passed)
            for site, port in ends:
                net.routers[site].ip(f"link set {port} up")
        repairs = {site: status["counters"]["repaired"] for site, status in routers.reload().items()}
    assert repairs == {1: 1, 2: 1, 3: 1, 4: 0, 5: 0, 6: 0, 7: 0}
