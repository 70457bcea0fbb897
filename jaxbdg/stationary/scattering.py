"""The scattering matrix: one sparse solve at each energy, and nothing that looks at any other.

With the unknowns w of all leads and the matrices of `leads.waves.Boundary`, the incoming waves a give

    (E - H - V† self_energy V) ψ - V† emit w = V† push a,      equations w - absorb V ψ = source a.

The outgoing waves are the leading entries of each lead's w.
"""

from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg._util import checks
from jaxbdg._util.threads import serial_blas
from jaxbdg.leads.waves import ABOVE, boundaries
from jaxbdg.system.junction import Junction, check_junction
from jaxbdg.system.nambu import Nambu, to_nambu


@dataclass(frozen=True, repr=False, eq=False)
class ScatteringMatrix:
    """The unitary matrix from incoming to outgoing waves of unit current, at one energy.

    A lead with Dynes broadening has no waves. It absorbs, so that the matrix of the others is not unitary.

    Attributes:
        energy: counted from `mu`.
        matrix: the amplitudes, as (outgoing, incoming).
        incoming, outgoing: for each column and each row, its lead and "electron" or "hole". In a superconducting lead
            that is the sign of the wave's charge.
        leads: the names of all leads.

    Example:
        >>> import jaxbdg as jb
        >>> smatrix = jb.scattering_matrix(jb.models.dot(gap=0, level=1.0), energy=0.0)
        >>> smatrix.modes("L"), round(smatrix.transmission("R", "L"), 6)
        (1, 0.5)
    """

    energy: float
    matrix: Complex[np.ndarray, "outgoing incoming"]
    incoming: tuple[tuple[str, str], ...]
    outgoing: tuple[tuple[str, str], ...]
    leads: tuple[str, ...]
    _absorbing: tuple[str, ...] = ()

    def block(
        self, to: str, source: str, *, outgoing: str = "electron", incoming: str = "electron"
    ) -> Complex[np.ndarray, "outgoing incoming"]:
        """The amplitudes from one kind of wave in one lead to one kind in another, or in the same.

        Args:
            to, source: the names of the leads.
            outgoing, incoming: "electron" or "hole".

        Returns:
            A matrix with a row for each such outgoing wave, and a column for each such incoming one.
        """
        for name, lead, kind in (("to", to, outgoing), ("source", source, incoming)):
            checks.lead_name(name, lead, self.leads)
            if lead in self._absorbing:
                raise ValueError(
                    f"{name}: lead {lead!r} has no waves, because of its dynes. What it absorbs is missing from the "
                    "reflection and transmission among the other leads. For its own amplitudes, set dynes to 0."
                )
            if kind not in ("electron", "hole"):
                raise ValueError(f"outgoing and incoming must be 'electron' or 'hole', got {kind!r}.")
        rows = np.array([wave == (to, outgoing) for wave in self.outgoing], bool)
        return self.matrix[rows][:, np.array([wave == (source, incoming) for wave in self.incoming], bool)]

    def transmission(self, to: str, source: str) -> float:
        """The transmission of electrons, or their normal reflection for `to == source`.

        Args:
            to, source: the names of the leads.

        Returns:
            The probability from electrons to electrons, summed over all waves.
        """
        return float((np.abs(self.block(to, source)) ** 2).sum())

    def andreev(self, to: str, source: str) -> float:
        """The Andreev reflection, or the crossed one if the leads differ.

        Args:
            to, source: the names of the leads.

        Returns:
            The probability from electrons to holes, summed over all waves.
        """
        return float((np.abs(self.block(to, source, outgoing="hole")) ** 2).sum())

    def modes(self, lead: str) -> int:
        """Count the open channels of a lead.

        Args:
            lead: its name.

        Returns:
            The number of its incoming electron waves.
        """
        return self.block(lead, lead).shape[1]

    def __repr__(self) -> str:
        modes = {lead: self.modes(lead) for lead in self.leads if lead not in self._absorbing}
        return f"ScatteringMatrix(energy={self.energy:g}, electron modes={modes})"


@overload
def scattering_matrix(junction: Junction, energy: float) -> ScatteringMatrix: ...
@overload
def scattering_matrix(junction: Junction, energy: list[float] | np.ndarray) -> list[ScatteringMatrix]: ...


def scattering_matrix(junction: Junction, energy: Any) -> ScatteringMatrix | list[ScatteringMatrix]:
    """Normal and Andreev amplitudes of a junction at rest. The singlet form counts one spin.

    Args:
        junction: of any size, if its center is sparse.
        energy: counted from `mu`, or a list of energies, which share all that does not depend on the energy.

    Returns:
        A `ScatteringMatrix`, or a list with one for each energy.

    Example:
        A resonant level between a normal lead and a superconductor reflects every electron as a hole:

        >>> import jaxbdg as jb
        >>> round(jb.scattering_matrix(jb.models.dot(gap=(0, 1)), 0.0).andreev("L", "L"), 6)
        1.0
    """
    energies = checks.numbers("energy", energy, real=True)
    if energies.ndim > 1:
        raise ValueError(f"energy must be one number or a list of them, got shape {energies.shape}.")
    with serial_blas():
        nambu = to_nambu(check_junction(junction, any_size=True))
        contacts = [scipy.sparse.csr_array(lead.contact) for lead in nambu.leads]
        matrices = [_scatter(nambu, contacts, value) for value in energies.ravel().tolist()]
    return matrices if energies.ndim else matrices[0]


def _scatter(nambu: Nambu, contacts: list[Any], energy: float) -> ScatteringMatrix:
    """The matrix at one energy. The center is solved with the unknowns of all leads, so no self-energy can diverge."""
    by_lead = [boundaries(lead, energy) for lead in nambu.leads]
    names, flat = [name for name, sectors in zip(nambu.lead_names, by_lead) for _ in sectors], sum(by_lead, [])
    incoming = tuple((name, kind) for name, boundary in zip(names, flat) for kind in boundary.incoming)
    outgoing = tuple((name, kind) for name, boundary in zip(names, flat) for kind in boundary.outgoing)
    leads = nambu.lead_names, tuple(lead.name for lead in nambu.leads if lead.dynes)
    if not incoming:
        return ScatteringMatrix(energy, np.zeros((0, 0), complex), (), (), *leads)

    ports = [scipy.sparse.csr_array(np.vstack([boundary.contact for boundary in sectors])) for sectors in by_lead]
    contact = scipy.sparse.vstack([of_lead @ whole for of_lead, whole in zip(ports, contacts)])
    equations, absorb, source, self_energy, push, emit = (
        scipy.sparse.csr_array(scipy.linalg.block_diag(*blocks))
        for blocks in zip(*(boundary.matrices for boundary in flat))
    )
    back, size, z = contact.conj().T, contact.shape[1], energy + 1j * ABOVE * max(nambu.unit, abs(nambu.sparse).max())
    center = nambu.inertia * z * scipy.sparse.eye_array(size) - nambu.sparse - back @ self_energy @ contact
    matrix = scipy.sparse.block_array([[center, -back @ emit], [-absorb @ contact, equations]], format="csc")
    unknowns = scipy.sparse.linalg.splu(matrix).solve(scipy.sparse.vstack([back @ push, source]).toarray() + 0j)[size:]
    is_wave = np.concatenate([np.arange(len(boundary.equations)) < len(boundary.outgoing) for boundary in flat])
    return ScatteringMatrix(energy, unknowns[is_wave], incoming, outgoing, *leads)
