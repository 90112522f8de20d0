"""Flow tables: one row for each endpoint pair."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc
from pyarrow import csv, parquet

from megate.formats.table_output import write_table
from megate.model import Flows, Topology


def read_flows(path: Path, topology: Topology) -> Flows:
    names = ("src", "dst", "src_site", "dst_site")
    if path.suffix == ".parquet":
        table = parquet.read_table(path)
    else:
        table = csv.read_csv(
            path,
            convert_options=csv.ConvertOptions(column_types=dict.fromkeys((*names, "demand"), pa.string())),
        )
    src, dst, a, b = (table[name].cast(pa.string()).combine_chunks() for name in names)
    a, b = (pc.index_in(sites, pa.array(topology.sites)).to_numpy() for sites in (a, b))
    qos = table["qos"].to_numpy() if "qos" in table.column_names else np.full(len(table), 2)
    extra = {name: table[name].to_numpy() for name in ("weight", "demand") if name in table.column_names}
    return Flows(
        src, dst, a.copy(), b.copy(), table["mbps"].to_numpy().astype(float), qos.astype(np.int8), extra
    )


def write_flows(flows: Flows, topology: Topology, path: str | Path) -> None:
    """Write Parquet if the name ends in .parquet, otherwise CSV."""
    write_table(flow_columns(flows, topology), Path(path))


def flow_columns(flows: Flows, topology: Topology) -> dict[str, pa.Array]:
    sites = pa.array(topology.sites, pa.string())
    return {
        "src": flows.src.cast(pa.string()),
        "dst": flows.dst.cast(pa.string()),
        "src_site": pa.DictionaryArray.from_arrays(flows.src_site, sites),
        "dst_site": pa.DictionaryArray.from_arrays(flows.dst_site, sites),
        "mbps": pa.array(flows.mbps),
        "qos": pa.array(flows.qos),
    } | {name: pa.array(column) for name, column in flows.extra.items()}
