"""Tunnels on disk. A file that is missing, damaged or cannot be written only costs time."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from megate.errors import InputError
from megate.files import cache_folder, replacing
from megate.model import Paths, Tunnels

_FORMAT = 1
_FILES_KEPT = 16

_latest: dict[Path, Tunnels] = {}  # a controller asks for the same ones every period


def cached(inputs: list[bytes], compute: Callable[[], Tunnels]) -> Tunnels:
    """What `compute` gives, which must depend on `inputs` alone."""
    digest = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in inputs)).hexdigest()
    file = cache_folder() / f"tunnels-v{_FORMAT}-{digest[:32]}.npz"
    if (tunnels := _latest.get(file)) is not None:
        return tunnels
    try:
        tunnels = _load(file)
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        tunnels = compute()
        with suppress(OSError, InputError):
            _save(file, tunnels)
    _latest.clear()
    _latest[file] = tunnels
    return tunnels


def _load(file: Path) -> Tunnels:
    with file.open("rb") as opened, np.load(opened) as saved:  # the archive's checksums reveal damage
        return Tunnels(saved["src"], saved["dst"], saved["first"], Paths(saved["offsets"], saved["links"]))


def _save(file: Path, tunnels: Tunnels) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    links = tunnels.paths.links
    with replacing(file) as draft, draft.open("wb") as opened:
        np.savez(
            opened,
            src=tunnels.src,
            dst=tunnels.dst,
            first=tunnels.first,
            offsets=tunnels.paths.offsets,
            links=links.astype(np.min_scalar_type(links.max(initial=0))),
        )
    by_age = sorted(file.parent.glob("tunnels-v*.npz"), key=lambda other: other.stat().st_mtime)
    for old in by_age[:-_FILES_KEPT]:
        old.unlink()
