"""A WAN port's queues: its capacity, strict priority between classes, and its delay."""

from megate.wire import DSCP_OF_CLASS, DSCP_SCAVENGER

_DSCPS_BY_PRIORITY = (*DSCP_OF_CLASS.values(), DSCP_SCAVENGER)
_UNMARKED_QUEUE = 11  # that of class 2
_QUEUE_MS = 100
_SMALLEST_QUEUE_BYTES = 16_000
_SMALLEST_RATE = 8_000  # bit/s; what HTB grants a queue before priority decides
_PACKET_BYTES = 1500
_MOST_IN_FLIGHT = 100_000  # packets


def most_segments(mbps: float) -> int:
    """How many segments a sender may offload as one packet: a millisecond's worth.

    A queue sends such a packet whole, and class 1 would wait behind 64 kB of bulk.
    """
    return min(max(round(mbps * 1e6 / 8 / 1000 / _PACKET_BYTES), 1), 0xFFFF)


def queue_commands(device: str, mbps: float, delay_ms: float = 0) -> list[str]:
    """Lines for `tc -batch`. A delay needs netem."""
    rate = max(round(mbps * 1e6), _SMALLEST_RATE)
    burst = max(rate // 8 // 500, 2 * _PACKET_BYTES)  # 2 ms, so that a late timer costs no capacity
    queue_bytes = max(rate // 8 * _QUEUE_MS // 1000, _SMALLEST_QUEUE_BYTES)
    ceiling = f"ceil {rate}bit cburst {burst} quantum {_PACKET_BYTES}"
    lines = [
        f"qdisc add dev {device} root handle 1: htb default {_UNMARKED_QUEUE}",
        f"class add dev {device} parent 1: classid 1:1 htb rate {rate}bit burst {burst} {ceiling}",
    ]
    for priority, dscp in enumerate(_DSCPS_BY_PRIORITY):
        leaf = above_queue = f"1:1{priority}"
        lines.append(
            f"class add dev {device} parent 1:1 classid {leaf} htb rate {_SMALLEST_RATE}bit {ceiling} "
            f"prio {priority}"
        )
        if delay_ms:  # netem's own limit counts packets in flight too, so a queue below it does the dropping
            netem = f"netem delay {round(delay_ms * 1000)}us limit {_MOST_IN_FLIGHT}"
            lines.append(f"qdisc add dev {device} parent {leaf} handle 2{priority}: {netem}")
            above_queue = f"2{priority}:1"
        lines += [
            f"qdisc add dev {device} parent {above_queue} bfifo limit {queue_bytes}",
            f"filter add dev {device} parent 1: protocol ip prio 1 u32 match ip dsfield {dscp << 2:#x} 0xfc "
            f"flowid {leaf}",
        ]
    return lines
