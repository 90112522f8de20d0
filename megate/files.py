"""Writing files so that a reader sees the old content or the new, never a part."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from megate.errors import InputError


@contextmanager
def replacing(target: Path, mode: int = 0o666) -> Iterator[Path]:
    """Yield a draft file to fill; it takes the target's place only if the block succeeds."""
    final = target.resolve()  # write through a symbolic link, not over it
    if final.exists() and not final.is_file():
        raise InputError("cannot write: not a regular file", target)
    draft = final.with_name(f".{final.name}.{secrets.token_hex(4)}.tmp")
    try:
        draft.touch(mode, exist_ok=False)
        try:
            if final.exists():
                draft.chmod(final.stat().st_mode & mode)
            yield draft
            with draft.open("rb") as written:
                os.fsync(written.fileno())
            draft.replace(final)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write: {error.strerror or error}", target) from error


def cache_folder() -> Path:
    """Where results that can be computed again are kept."""
    if chosen := os.environ.get("MEGATE_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "megate"
