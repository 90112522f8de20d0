"""A binary min-heap in two arrays, for kernels: the first entry is `keys[0]`, `items[0]`."""

from megate.jit import inner_kernel
from megate.model.arrays import Floats, Ints


@inner_kernel
def push(keys: Floats, items: Ints, size: int, key: float, item: int) -> int:
    """Add to a binary heap of `size` entries; return its new size."""
    at = size
    while at > 0 and keys[(at - 1) >> 1] > key:
        keys[at], items[at] = keys[(at - 1) >> 1], items[(at - 1) >> 1]
        at = (at - 1) >> 1
    keys[at], items[at] = key, item
    return size + 1


@inner_kernel
def pop(keys: Floats, items: Ints, size: int) -> int:
    """Remove the heap's first entry; return its new size."""
    size -= 1
    at, child = 0, 1
    while child < size:
        if child + 1 < size and keys[child + 1] < keys[child]:
            child += 1
        if keys[child] >= keys[size]:
            break
        keys[at], items[at] = keys[child], items[child]
        at, child = child, 2 * child + 1
    keys[at], items[at] = keys[size], items[size]
    return size
