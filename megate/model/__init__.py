"""Topologies, flows, paths and plans, all held as columns."""

from megate.model.flows import CLASSES, DEFAULT_CLASS, Flows
from megate.model.paths import Paths, Tunnels
from megate.model.plan import NO_PATH, Plan, Splits
from megate.model.topology import Topology

__all__ = ["CLASSES", "DEFAULT_CLASS", "NO_PATH", "Flows", "Paths", "Plan", "Splits", "Topology", "Tunnels"]
