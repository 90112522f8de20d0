"""Rate limits for hosts to enforce, which still let a sender's measured demand grow.

A sender that adapts never shows more demand than its limit. So each flow asks for more than it was seen
to send, and one that gets all it asks for may also use a part of what is free on its path.
"""

from dataclasses import replace

import numpy as np

from megate.model import CLASSES, NO_PATH, Flows, Plan
from megate.model.arrays import Floats
from megate.schemes.swan.classes import weights_of
from megate.schemes.swan.filling import fair_rates

_POLICED_SCHEMES = ("swan",)
_MARGIN = 1.25
_LEAST_MBPS = 1 / 64  # enough for a handshake, so that an idle flow can start


def asked(flows: Flows, scheme: str) -> Flows:
    """The flows to plan. Class 1 asks for what it sends: the scheme keeps headroom for it."""
    if scheme not in _POLICED_SCHEMES:
        return flows
    more = np.maximum(_MARGIN * flows.mbps, _LEAST_MBPS)
    more = 2 ** (np.ceil(2 * np.log2(more)) / 2)  # in steps of √2, so that noise does not change limits
    return replace(flows, mbps=np.where(flows.qos == CLASSES[0], flows.mbps, more))


def limits_of(plan: Plan) -> Floats:
    """Each flow's limit under a plan for `asked` flows; infinite for none."""
    flows, capacity = plan.flows, plan.topology.capacity
    satisfied = plan.rate_mbps >= flows.mbps * (1 - 1e-6)
    if plan.scheme == "bate":  # what was not granted must not compete with a guarantee
        return np.where(satisfied, np.inf, np.maximum(plan.rate_mbps, _LEAST_MBPS))
    refused, interactive = plan.path_of_flow == NO_PATH, flows.qos == CLASSES[0]
    if plan.scheme not in _POLICED_SCHEMES:  # a refused flow travels as excess, behind those with grants
        return np.where(refused & ~interactive, _LEAST_MBPS, np.inf)
    unlimited = refused | (satisfied & interactive)
    limit = np.where(unlimited, np.inf, plan.rate_mbps)

    rows = np.flatnonzero(satisfied & ~unlimited)
    free = np.maximum(capacity - plan.link_load(), 0.0) / 2  # the other half is for flows yet to come
    any_rate = np.full(len(rows), capacity.max(initial=0))
    spare = fair_rates(plan.paths, plan.path_of_flow[rows], any_rate, weights_of(flows)[rows], free)
    with np.errstate(divide="ignore"):
        limit[rows] += 2 ** np.floor(np.log2(spare))
    return limit
