"""The oldest kernel that runs the programs."""

import os
import re

_OLDEST = (5, 15)
NEEDED_KERNEL = "Linux {}.{} or later".format(*_OLDEST)


def outdated_release() -> str | None:
    """The running kernel's release, if it is too old."""
    release = os.uname().release
    return release if tuple(map(int, re.findall(r"\d+", release)[:2])) < _OLDEST else None
