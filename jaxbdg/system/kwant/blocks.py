"""The matrices of a kwant system, in its own basis."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Int


class Region(NamedTuple):
    """The scattering region, or a lead's cell."""

    sites: list[Any]
    orbitals: Int[np.ndarray, " sites"]  # of each site
    matrix: Any  # dense or sparse


class Attached(NamedTuple):
    """A lead as kwant has attached it, with its cells counted outward."""

    number: int
    cell: Region
    hopping: Complex[np.ndarray, "cell cell"]
    coupling: Complex[np.ndarray, "cell center"]
    interface: list[int]  # the central sites that it touches
    padding: list[int]  # those that kwant has added to meet it

    def joined(self, other: "Attached") -> "Attached":
        """One lead that holds the orbitals of both, as an electron lead and its hole lead do."""
        cell = Region(
            self.cell.sites + other.cell.sites,
            np.append(self.cell.orbitals, other.cell.orbitals),
            scipy.linalg.block_diag(self.cell.matrix, other.cell.matrix),
        )
        hopping, coupling = (
            scipy.linalg.block_diag(self.hopping, other.hopping),
            np.vstack([self.coupling, other.coupling]),
        )
        return Attached(
            self.number, cell, hopping, coupling, self.interface + other.interface, self.padding + other.padding
        )


def read(system: Any, params: Any) -> tuple[Region, list[Attached]]:
    """The scattering region and the leads of a finalised system, at these parameters."""
    if not hasattr(system, "lead_interfaces") or not hasattr(system, "hamiltonian_submatrix"):
        raise TypeError(f"system must be a finalised kwant system, got a {type(system).__name__}. Call .finalized().")
    center = _region(system, params)
    return center, [_attached(system, k, center.orbitals, params) for k in range(len(system.leads))]


def orbital_ranges(orbitals: Int[np.ndarray, " sites"]) -> list[range]:
    """The orbitals of each site, from their number on each."""
    return [range(end - count, end) for end, count in zip(np.cumsum(orbitals).tolist(), orbitals.tolist())]


def _region(system: Any, params: Any) -> Region:
    """The sites and the Hamiltonian of a finite system, or of a lead's cell with its interface."""
    matrix, orbitals, _ = system.hamiltonian_submatrix(params=params, sparse=True, return_norb=True)
    return Region(list(system.sites), np.array(orbitals, int), scipy.sparse.csr_array(matrix))


def _attached(system: Any, index: int, orbitals: Int[np.ndarray, " sites"], params: Any) -> Attached:
    """The lead of this index. In kwant its first cell hops to an interface that belongs to the scattering region."""
    lead = system.leads[index]
    if not hasattr(lead, "inter_cell_hopping"):
        raise TypeError(f"system: lead {index} is given by its modes or self-energy. Attach it as a periodic Builder.")
    onsite, inward = lead.cell_hamiltonian(params=params), lead.inter_cell_hopping(params=params)
    interface, ranges = list(system.lead_interfaces[index]), orbital_ranges(orbitals)
    touched = [orbital for site in interface for orbital in ranges[site]]
    coupling, hopping = np.zeros((len(onsite), orbitals.sum()), complex), np.zeros_like(onsite)
    coupling[:, touched], hopping[: len(touched)] = inward, inward.conj().T
    sites, counts, _ = _region(lead, params)
    padding = list(system.lead_paddings[index]) if hasattr(system, "lead_paddings") else []
    cell = Region(sites[: lead.cell_size], counts[: lead.cell_size], onsite)
    return Attached(index, cell, hopping, coupling, interface, padding)
