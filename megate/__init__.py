"""WAN traffic engineering for each container and VM. docs/reference.md describes these names.

They load on first use, so that the agent and `--help` never pay for the solver's libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from megate.errors import InfeasiblePlanError, InputError, MegateError

if TYPE_CHECKING:
    from megate.formats import Assume, read_flows, read_plan, read_topology, write_flows, write_plan
    from megate.model import Flows, Plan, Topology
    from megate.planning import solve
    from megate.workload import generate

__all__ = [
    "Assume",
    "Flows",
    "InfeasiblePlanError",
    "InputError",
    "MegateError",
    "Plan",
    "Topology",
    "generate",
    "read_flows",
    "read_plan",
    "read_topology",
    "solve",
    "write_flows",
    "write_plan",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in ("model", "formats", "workload", "planning"):
            if hasattr(module := import_module(f"megate.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module 'megate' has no attribute {name!r}")
