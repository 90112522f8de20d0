"""Pacing an update: each stage goes out when the hosts have acknowledged the version before it."""

import logging
import time
from collections import deque
from collections.abc import Iterable

import numpy as np

from megate.control.config import Inventory
from megate.control.gather import Demands
from megate.control.lease import Lease
from megate.control.metrics import Metrics
from megate.control.stages import Stage, last_stage, stages_to
from megate.database import queries
from megate.database.client import Client
from megate.model import Plan
from megate.updates import NoSafeUpdateError

log = logging.getLogger(__name__)


class Rollout:
    """A host with no answer after `wait_seconds` is silent: it is not waited for until it catches up."""

    def __init__(self, client: Client, lease: Lease, metrics: Metrics) -> None:
        self._client, self._lease, self._metrics = client, lease, metrics
        self._term = 0
        self.stages: deque[Stage] = deque()  # still to publish
        self.under_way = False  # whether some stages are out and some are not
        self._published: Stage | None = None
        self._version, self._published_at = 0, 0.0
        self._down: set[tuple[str, str]] = set()
        self._awaited: list[str] = []
        self._silent: dict[str, int] = {}  # with the version that each missed
        self._wait_seconds = 0.0
        self._unsafe: str | None = None

    @property
    def warnings(self) -> list[str]:
        silent = [
            f"host {host} has not acknowledged version {missed}" for host, missed in self._silent.items()
        ]
        return [self._unsafe, *silent] if self._unsafe else silent

    def forget(self) -> None:
        """Hosts hold what another controller or a rollback published, so the next plan goes out at once."""
        self._published = None
        self.stages.clear()

    def begin(
        self, inventory: Inventory, demands: Demands, plan: Plan, down: Iterable[tuple[str, str]]
    ) -> None:
        """Drop what is left of the last update. After a failure traffic is being lost, so nothing waits."""
        if self._term != self._lease.terms:
            self._term = self._lease.terms
            self.forget()
        updates, failed, self._down = inventory.config.updates, set(down) - self._down, set(down)
        self.stages, self.under_way = deque([last_stage(plan, demands.flows)]), False
        self._awaited, self._unsafe = [], None
        if updates is None or self._published is None or failed:
            return
        self._awaited = [inventory.hosts[host] for host in np.unique(demands.host)]
        self._wait_seconds = updates.wait_seconds
        try:
            with self._metrics.timing("stages"):
                self.stages = deque(
                    stages_to(plan, demands.flows, self._published, inventory, updates.overload)
                )
        except NoSafeUpdateError as error:
            self._unsafe = f"the plan goes out in one step, because {error}"
            self._metrics.failures.labels("update").inc()
            log.warning("%s", self._unsafe)
        if len(self.stages) > 1:
            log.info("updating in %d stages", len(self.stages))

    def may_advance(self) -> bool:
        installed = queries.installed_versions(self._client, self._awaited)
        behind = {host for host in self._awaited if installed.get(host, 0) < self._version}
        self._silent = {
            host: missed
            for host, missed in self._silent.items()
            if host in behind and installed.get(host, 0) < missed
        }
        late = sorted(behind - self._silent.keys())
        if late and time.monotonic() < self._published_at + self._wait_seconds:
            return False
        if late:
            self._silent |= dict.fromkeys(late, self._version)
            log.warning(
                "going on without hosts that lack version %d: %s", self._version, ", ".join(late[:20])
            )
        return True

    def advanced(self, version: int) -> None:
        """The first of `stages` is out, as this version."""
        self._published = self.stages.popleft()
        self.under_way = bool(self.stages) and (self.under_way or version != self._version)
        if version != self._version:
            self._version, self._published_at = version, time.monotonic()
