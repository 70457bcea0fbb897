"""Sparse matrices whose entries depend on time: the Hamiltonian, the contacts and the map to observables.

    A(t)[row, column] = Σ coefficient · drive[k](t) · mean_fields[l](t),

summed over the entries at that place. So the pattern and the coefficients are fixed, and a step needs only its factors.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Complex, Inexact, Int

from jaxbdg._util.arrays import AnyArray, namespace

Index = TypeVar("Index", int, np.ndarray)


class Factors(NamedTuple):
    """The numbers of one step that entries are multiplied by."""

    drive: Complex[AnyArray, " columns"]
    mean_fields: Complex[AnyArray, " mean_fields"] | None = None  # self-consistent ones, after a leading 1


class Entries(NamedTuple):
    """Entries may repeat, and then add up. The index 2k names factor k, and 2k + 1 its complex conjugate."""

    row: Int[AnyArray, " entries"]
    column: Int[AnyArray, " entries"]
    coefficient: Complex[AnyArray, " entries"]
    drive: Int[AnyArray, " entries"]
    mean_field: Int[AnyArray, " entries"]

    @property
    def is_driven(self) -> Bool[AnyArray, " entries"]:
        """Which entries have a factor of the drive other than the leading 1."""
        return self.drive // 2 > 0

    def values(self, factors: Factors) -> Complex[AnyArray, " entries"]:
        """The value of each entry in one step."""
        values = self.coefficient * pick(factors.drive, self.drive)
        return values if factors.mean_fields is None else values * pick(factors.mean_fields, self.mean_field)


def conjugated(index: Index, is_conjugated: bool = True) -> Index:
    """The index of the complex conjugate of the factor at `index`, or that index itself if not `is_conjugated`."""
    return index ^ int(is_conjugated)


def pick(factors: Inexact[AnyArray, "*batch factors"], index: Int[AnyArray, " n"]) -> Inexact[AnyArray, "*batch n"]:
    """The factors at these indices, of which the odd ones mean the complex conjugate."""
    return namespace(factors, index).asarray(with_conjugates(factors))[..., index]


def with_conjugates(factors: Inexact[AnyArray, "*batch factors"]) -> Inexact[AnyArray, "*batch 2*factors"]:
    """Each factor followed by its complex conjugate, in the order of the indices."""
    return namespace(factors).stack([factors, factors.conj()], axis=-1).reshape(*factors.shape[:-1], -1)
