"""Sparse matrices whose entries depend on time: the Hamiltonian, the contacts and the map to observables."""

from typing import NamedTuple

from jaxtyping import Complex, Int

from jaxbdg._util.arrays import AnyArray, namespace


class Factors(NamedTuple):
    """The numbers of one step that entries are multiplied by."""

    drive: Complex[AnyArray, " columns"]
    fields: Complex[AnyArray, " fields"] | None = None  # self-consistent ones, after a leading 1


class Entries(NamedTuple):
    """Entries may repeat, and then add up. The index 2k names factor k, and 2k + 1 its complex conjugate."""

    row: Int[AnyArray, " entries"]
    column: Int[AnyArray, " entries"]
    coefficient: Complex[AnyArray, " entries"]
    drive: Int[AnyArray, " entries"]
    field: Int[AnyArray, " entries"]

    def values(self, factors: Factors) -> Complex[AnyArray, " entries"]:
        values = self.coefficient * pick(factors.drive, self.drive)
        return values if factors.fields is None else values * pick(factors.fields, self.field)


def pick(factors: AnyArray, index: AnyArray) -> AnyArray:
    return namespace(factors, index).stack([factors, factors.conj()], axis=-1).ravel()[index]
