"""A trained model on disk: JSON, so that opening one runs no code, with the topology that it is for."""

import hashlib
import json
import shlex
from pathlib import Path

import msgspec
import torch

from megate.errors import InputError
from megate.model import Topology
from megate.options import DEFAULT_TUNNELS
from megate.schemes.teal.network import Network

_VERSION = 1


class _Header(msgspec.Struct):
    version: int


class _Model(_Header):
    topology: str
    links_sha256: str
    tunnels: int
    weights: dict[str, list[float]]


def encode_model(network: Network, topology: Topology) -> bytes:
    weights = {  # as text of a float32, each takes half the digits
        name: [float(str(value)) for value in values.cpu().numpy().ravel()]
        for name, values in network.state_dict().items()
    }
    model = _Model(_VERSION, topology.name, _fingerprint(topology), network.width, weights)
    return msgspec.json.encode(model) + b"\n"


def read_model(file: Path, topology: Topology, width: int) -> Network:
    try:
        return _network_of(_decode(file.read_bytes()), topology, width)
    except OSError as error:
        cause = f"cannot read: {error.strerror or error}"
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        cause = f"not a Teal model ({error})"
    except InputError as error:
        cause = error.cause
    raise InputError(f"{cause}; make a model with: {training_command(str(file), width)}", file)


def training_command(file: str, width: int) -> str:
    tunnels = "" if width == DEFAULT_TUNNELS else f" --tunnels {width}"
    return f"megate train TOPOLOGY FLOWS{tunnels} -o {shlex.quote(file)}"


def _decode(data: bytes) -> _Model:
    text = data.decode(json.detect_encoding(data))  # a Windows tool may have saved it again
    version = msgspec.json.decode(text, type=_Header).version
    if version != _VERSION:
        raise InputError(f"the model has version {version}, and this release reads {_VERSION}")
    return msgspec.json.decode(text, type=_Model)


def _network_of(model: _Model, topology: Topology, width: int) -> Network:
    if model.links_sha256 != _fingerprint(topology):
        raise InputError(f"the model is for other links, those of {model.topology!r} when it was trained")
    if model.tunnels != width:
        raise InputError(f"the model is for --tunnels {model.tunnels}, not {width}")
    network = Network(width)
    for name, values in network.state_dict().items():
        saved = torch.tensor(model.weights.get(name, []))
        if saved.numel() != values.numel() or not saved.isfinite().all():
            raise InputError(f"the weights {name} are missing or damaged")
        values.copy_(saved.view_as(values))
    return network


def _fingerprint(topology: Topology) -> str:
    """Of the links' ends alone: capacities are an input, so a failure needs no new model."""
    return hashlib.sha256(msgspec.json.encode(sorted(topology.link_index))).hexdigest()
