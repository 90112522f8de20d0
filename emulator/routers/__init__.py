"""The lab's routers: the scapy reference and the P4 program on BMv2. See docs/routers.md."""
