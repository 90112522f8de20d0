"""An agent's side of the control loop: reports go up to the TE database, paths come down."""

from pyagent.sync.host import HostSync
from pyagent.sync.links import LinkReporter

__all__ = ["HostSync", "LinkReporter"]
