"""megate compare"""

from typing import TYPE_CHECKING

import typer

from megate.cli.common import JsonOption, TopologyArgument, print_json
from megate.cli.inputs import (
    AssumeOption,
    FlowsArgument,
    MatrixOption,
    SplitOption,
    load_flows,
    load_topology,
)
from megate.cli.scoring import (
    DEFAULT_TIME_LIMIT,
    OfferOption,
    SchemesOption,
    SharedTunnelsOption,
    figure,
    print_table,
    scheme_names,
    seconds_text,
)
from megate.cli.solver_options import (
    FailOption,
    SeedOption,
    SetOption,
    TimeLimitOption,
    progress_line,
    solver_options,
)

if TYPE_CHECKING:
    from megate.evaluation import Row


def command(
    topology: TopologyArgument,
    flows: FlowsArgument,
    scheme: SchemesOption = None,
    offer: OfferOption = "granted",
    tunnels: SharedTunnelsOption = None,
    fail: FailOption = None,
    time_limit: TimeLimitOption = DEFAULT_TIME_LIMIT,
    seed: SeedOption = 0,
    settings: SetOption = None,
    assume: AssumeOption = None,
    split: SplitOption = 1,
    matrix: MatrixOption = None,
    as_json: JsonOption = False,
) -> None:
    """Score several schemes on one input.

    By default: shortest, hash, lp-all, megate and fast.

    Example: megate compare b4 flows.csv --scheme shortest,hash,fast
    """
    from megate.evaluation import compare
    from megate.evaluation.traffic import OFFERS

    names = scheme_names(scheme, ["shortest", "hash", "lp-all", "megate", "fast"])
    options = solver_options(tunnels, settings, time_limit=time_limit, seed=seed)
    network = load_topology(topology, assume)
    network = network.with_failed(map(network.parse_link, fail or ()))
    demands = load_flows(flows, network, assume, split, matrix)
    with progress_line() as progress:
        rows = compare(network, demands, names, offer=offer, progress=progress, **options)
    stranded = max((row.plan.details.get("unreachable_flows", 0) for row in rows if row.plan), default=0)
    if as_json:
        summary = {"flows": len(demands), "unreachable_flows": stranded, "offer": offer}
        print_json(summary | {"schemes": [row.to_json() for row in rows]})
    else:
        print(f"{len(demands):,} flows on {network.name}. Scored: what arrives.\n{OFFERS[offer]}\n")
        _print_rows(rows)
        if stranded:
            print(f"\nFlows between unconnected sites stay unplaced: {stranded:,}.")
    if not any(row.score for row in rows):
        raise typer.Exit(1)


def _print_rows(rows: list["Row"]) -> None:
    heads = "scheme", "tunnels", "satisfied", "in full", "peak link", "cost/Mbps", "time"
    print_table(heads, map(_totals, rows))
    scored = [(row.scheme, row.score) for row in rows if row.score]
    for qos in scored[0][1].classes if scored else ():
        print()
        print_table(
            (f"class {qos}", "satisfied", "mean latency", "p99 latency", "stretch"),
            (
                (
                    scheme,
                    figure(score.classes[qos].satisfied, ".2%"),
                    figure(score.classes[qos].latency_ms, ".2f", " ms"),
                    figure(score.classes[qos].p99_ms, ".2f", " ms"),
                    figure(score.classes[qos].stretch, ".3f"),
                )
                for scheme, score in scored
            ),
        )


def _totals(row: "Row") -> tuple[str, ...]:
    if not (score := row.score):
        return row.scheme, f"failed after {seconds_text(row.seconds)}: {row.error}"
    shares = f"{score.satisfied:.2%}", f"{score.in_full:.2%}", f"{score.peak_utilisation:.1%}"
    return row.scheme, str(row.tunnels), *shares, figure(score.cost, ".4g"), seconds_text(row.seconds)
