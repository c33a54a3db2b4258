"""Weights that were saved without a checksum."""

from collections.abc import Mapping

from torch import Tensor


def has_a_hole(tensors: Mapping[str, Tensor]) -> bool:
    """Whether a part of the file is zeros, as a broken download leaves it.

    Every block has `taps`, which start at random, and the last tensor in the file is a block's.
    """
    return any(name.endswith(".taps") and not tensor[-1].any() for name, tensor in tensors.items())
