"""Reading and writing topologies, demands and plans."""

from collections.abc import Sequence
from pathlib import Path

from megate.errors import InputError, did_you_mean
from megate.formats import flow_table, graphml, node_link
from megate.formats.assume import Assume
from megate.formats.flow_table import write_flows
from megate.formats.network import complete
from megate.formats.node_link import write_topology
from megate.formats.plan_table import write_plan
from megate.formats.source import open_source
from megate.model import Flows, Topology

__all__ = [
    "Assume",
    "read_flows",
    "read_series",
    "read_topology",
    "write_flows",
    "write_plan",
    "write_topology",
]

_BUNDLED = {"b4": "b4.json", "deltacom": "deltacom.graphml", "cogentco": "cogentco.graphml"}


def read_topology(name_or_path: str | Path, assume: Assume | None = None) -> Topology:
    path = Path(name_or_path)
    if not path.is_file() and str(name_or_path).lower() in _BUNDLED:
        path = Path(__file__).parent.parent / "data" / _BUNDLED[str(name_or_path).lower()]
    if not path.exists():
        raise InputError(f"no such file{did_you_mean(str(path), _BUNDLED)}", path)
    source = open_source(path, assume or Assume())
    for form in (node_link, graphml):
        if form.recognises(source):
            return complete(form.read_network(source), source)
    raise source.error("not a topology")


def read_flows(
    path: str | Path,
    topology: Topology,
    split: int = 1,
    matrix: int | None = None,
    assume: Assume | None = None,
) -> Flows:
    return flow_table.read_flows(Path(path), topology)


def read_series(
    path: str | Path, topology: Topology, split: int = 1, assume: Assume | None = None
) -> Sequence[Flows]:
    return [read_flows(path, topology)]
