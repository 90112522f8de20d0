"""Compiling, loading, pinning and attaching eBPF programs, for hosts and routers alike."""
