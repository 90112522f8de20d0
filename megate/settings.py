"""Reads a config file into its msgspec type."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from megate.errors import InputError, did_you_mean

Settings = TypeVar("Settings")


def read_settings(path: Path, shape: type[Settings]) -> Settings:
    """The file is TOML, or JSON if its name ends so. A mistake is named with its key or line."""
    form = msgspec.json if path.suffix == ".json" else msgspec.toml
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        settings: Settings = form.decode(data.decode("utf-16" if wide else "utf-8-sig"), type=shape)
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror}", path) from error
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError("this is not UTF-8; save the file as UTF-8", path, f"line {line}") from error
    except (msgspec.DecodeError, RecursionError) as error:
        cause, _, place = str(error).partition(" - at ")
        if unknown := re.search(r"unknown field `(.*)`", cause):
            cause += did_you_mean(unknown[1], set(_keys(shape)) - {unknown[1]})
        raise InputError(cause, path, place.strip("`$.")) from error
    return settings


def _keys(shape: type) -> Iterator[str]:
    _, sections = msgspec.json.schema_components([shape])
    for section in sections.values():
        yield from section.get("properties", ())
