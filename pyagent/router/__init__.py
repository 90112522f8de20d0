"""What the three routers share, and the one that runs in the kernel. See docs/routers.md."""
