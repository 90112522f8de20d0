"""Plan files: the flows' rows in their order, with `path` and `rate_mbps`."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from megate.errors import InputError
from megate.formats.flow_table import flow_columns
from megate.formats.table_output import write_table
from megate.model import NO_PATH, Paths, Plan, Topology


def write_plan(plan: Plan, path: str | Path) -> None:
    """Write Parquet if the name ends in .parquet, otherwise CSV."""
    added = {"path": _path_column(plan), "rate_mbps": pa.array(plan.rate_mbps)}
    write_table(flow_columns(plan.flows, plan.topology) | added, Path(path))


def _hop_names(topology: Topology) -> pa.Array:
    """The sites as a path spells them: `>` parts hops, so within a name it is written `%3E`."""
    names = [site.replace(">", "%3E") for site in topology.sites]
    if len(set(names)) < len(names):
        raise InputError(
            f"two sites of {topology.name} differ only in '>' and '%3E', which paths spell alike"
        )
    return pa.array(names, pa.string())


def _path_column(plan: Plan) -> pa.Array:
    """Spell each path in use once, and let the flows point at the texts."""
    names = _hop_names(plan.topology)
    used = np.zeros(len(plan.paths) + 1, bool)  # the last entry answers for NO_PATH
    used[plan.path_of_flow] = True
    used &= np.append(plan.paths.hop_counts > 0, False)
    spelled = _spell(plan.paths.take(np.flatnonzero(used)), plan.topology, names)
    texts = pa.concat_arrays([pa.array([""]), names, spelled]).dictionary_encode()
    within_site = np.where(plan.path_of_flow == NO_PATH, 0, 1 + plan.flows.src_site)
    text_of_path = len(names) + np.cumsum(used, dtype=np.int32)
    return texts.take(np.where(used[plan.path_of_flow], text_of_path[plan.path_of_flow], within_site))


def _spell(paths: Paths, topology: Topology, names: pa.Array) -> pa.Array:
    starts = paths.offsets[:-1]
    sites = np.insert(topology.link_dst[paths.links], starts, topology.link_src[paths.links[starts]])
    offsets = paths.offsets + np.arange(len(paths) + 1)
    return pc.binary_join(pa.LargeListArray.from_arrays(offsets, names.take(sites)), ">")
