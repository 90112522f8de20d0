"""No traffic engineering: every flow is sent in full on its lowest-latency path, as an IGP would."""

from megate.model import Plan, Splits
from megate.solving.overload import plan_of_splits
from megate.solving.problem import Problem


def plan(problem: Problem) -> Plan:
    demand = problem.demand()
    quickest = demand.tunnels.paths.take(demand.tunnels.first[:-1])
    return plan_of_splits(problem, quickest, Splits(demand.rows, demand.flow_pair, demand.flow_mbps))
