"""Stacks of matrices, in NumPy or JAX, that may be tiny or may have one block for each photon."""

from typing import Any

import numpy as np

from jaxbdg._util.arrays import dagger

SMALL = 2  # matrices up to this size are multiplied by their entries, which is several times faster


def by_entries(matrices: Any) -> Any:
    """The same stack of matrices. NumPy then stores small ones entry after entry, so that its loops are long."""
    if not isinstance(matrices, np.ndarray) or matrices.shape[-2] > SMALL:
        return matrices
    return np.moveaxis(np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1))), (0, 1), (-2, -1))


def times(first: Any, second: Any) -> Any:
    """The product of two stacks of matrices."""
    if first.shape[-1] > SMALL:
        return first @ second
    product = first[..., :1] * second[..., :1, :]
    return product if first.shape[-1] == 1 else product + first[..., 1:] * second[..., 1:, :]


def sandwich(outer: Any, inner: Any) -> Any:
    """outer @ inner @ outer†."""
    return times(times(outer, inner), dagger(outer))


def from_left(blocks: Any, matrices: Any) -> Any:
    """The product of a matrix that has one block for each photon, as (..., photons, m, m), with a full one."""
    product = times(blocks, matrices.reshape(*matrices.shape[:-2], *blocks.shape[-3:-1], -1))
    return product.reshape(*product.shape[:-3], *matrices.shape[-2:])


def from_right(matrices: Any, blocks: Any) -> Any:
    """The same product in the other order."""
    return from_left(blocks.mT, matrices.mT).mT


def on_diagonal(blocks: Any) -> Any:
    """The full matrix that has one of these blocks for each photon."""
    *batch, photons, m, _ = blocks.shape
    full = blocks if photons == 1 else blocks[..., None, :] * np.eye(photons)[:, None, :, None]
    return full.reshape(*batch, photons * m, photons * m)
