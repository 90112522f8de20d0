"""The `megate-agent` command: one module for each verb."""

from megate.cli.common import run_verbs

_VERBS: tuple[str, ...] = ("run", "doctor", "status", "flows", "detach", "router")


def main() -> None:
    run_verbs(__name__, _VERBS, "Steer a host's or a router's packets along MegaTE's paths.")
