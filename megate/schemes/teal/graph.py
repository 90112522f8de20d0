"""FlowGNN's graph: a node for each link and each tunnel, joined where the tunnel takes the link."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from megate.model import Tunnels
from megate.model.arrays import Floats, offsets_of

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
_FULL = 1e-6  # a link with less than this share of the mean capacity counts as down


class State(NamedTuple):
    """What the agents see. Rates are in units of the mean capacity, so any scale looks the same."""

    demand: Tensor  # pairs × 1
    capacity: Tensor  # links; above 0
    usable: Tensor  # pairs × width: the tunnel exists, and none of its links is down or full


class FlowGraph:
    """Values of tunnels are laid out as pairs × width, with empty slots where a pair has fewer."""

    def __init__(self, tunnels: Tunnels, link_count: int, width: int) -> None:
        self.tunnels, self.shape = tunnels, (len(tunnels), width)
        pair, paths = tunnels.pair_of_path, tunnels.paths
        self._slot = pair * width + np.arange(len(paths)) - tunnels.first[pair]
        hops = self._padded(paths.hop_counts)
        self.hops = tensor(np.maximum(hops, 1))
        rows = np.ones(len(paths.links), np.float32), paths.links, offsets_of(hops.ravel()).astype(np.int32)
        by_link = sparse.csr_array(rows, (hops.size, link_count)).T.tocsr()
        self._by_link, self._by_tunnel = _sparse_tensor(by_link), _sparse_tensor(by_link.T.tocsr())

    def state(self, demand: Floats, capacity: Floats) -> State:
        unit = capacity.mean() or 1.0
        usable = self._padded(self.tunnels.paths.bottleneck(capacity) > _FULL * unit)
        capacity = np.maximum(capacity / unit, _FULL)
        return State(tensor(demand[:, None] / unit), tensor(capacity), tensor(usable).bool())

    def onto_links(self, per_tunnel: Tensor) -> Tensor:
        """For each link, the sum over its tunnels: pairs × width × … → links × …"""
        return _multiply(self._by_link, self._by_tunnel, per_tunnel.flatten(0, 1))

    def along_tunnels(self, per_link: Tensor) -> Tensor:
        """For each tunnel, the sum over its links: links × … → pairs × width × …"""
        summed = _multiply(self._by_tunnel, self._by_link, per_link)
        return summed.reshape(*self.shape, *per_link.shape[1:])

    def to_slots(self, per_path: Floats) -> Tensor:
        return tensor(self._padded(per_path))

    def from_slots(self, per_slot: Tensor) -> Floats:
        return per_slot.detach().cpu().numpy().ravel()[self._slot].astype(np.float64)

    def _padded(self, per_path: Any) -> Any:
        padded = np.zeros(self.shape, per_path.dtype)
        padded.ravel()[self._slot] = per_path
        return padded


def tensor(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float32, device=DEVICE)


def _sparse_tensor(matrix: Any) -> Tensor:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # "CSR support is in beta"
        parts = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
        starts, columns, ones = parts
        return torch.sparse_csr_tensor(
            starts, columns, ones, matrix.shape, device=DEVICE, check_invariants=False
        )


class _Product(torch.autograd.Function):
    """A sparse product that is given its transpose; torch would build one in each backward pass."""

    @staticmethod
    def forward(context: Any, matrix: Tensor, transposed: Tensor, dense: Tensor) -> Tensor:
        context.transposed = transposed
        return matrix @ dense.contiguous()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, context.transposed @ gradient.contiguous()


def _multiply(matrix: Tensor, transposed: Tensor, dense: Tensor) -> Tensor:
    product: Tensor = _Product.apply(matrix, transposed, dense)  # type: ignore[no-untyped-call]
    return product
