"""The `megate-lab` command: one module for each verb."""

from megate.cli.common import run_verbs

_VERBS = ("demo", "up", "exec", "prompt", "trace", "fail", "restore", "down", "entries")


def main() -> None:
    run_verbs(__name__, _VERBS, "Run MegaTE on an emulated WAN, with real packets. Needs root.")
