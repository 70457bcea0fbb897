"""The scattering matrix: one sparse solve at each energy, and nothing that looks at any other."""

from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg._util import checks
from jaxbdg._util.arrays import serial_blas
from jaxbdg.leads.waves import ABOVE, boundaries
from jaxbdg.system.junction import Junction, check_junction
from jaxbdg.system.nambu import Nambu, to_nambu


@dataclass(frozen=True, repr=False, eq=False)
class ScatteringMatrix:
    """The unitary matrix from incoming to outgoing waves of unit current, at one energy.

    A lead with Dynes broadening has no waves. It absorbs, so that the matrix of the others is not unitary.

    Attributes:
        incoming, outgoing: for each column and each row, its lead and "electron" or "hole". In a superconducting lead
            that is the sign of the wave's charge.
    """

    energy: float
    matrix: Complex[np.ndarray, "outgoing incoming"]
    incoming: tuple[tuple[str, str], ...]
    outgoing: tuple[tuple[str, str], ...]
    leads: tuple[str, ...]
    _absorbing: tuple[str, ...] = ()

    def block(self, to: str, source: str, *, outgoing: str = "electron", incoming: str = "electron") -> np.ndarray:
        """The amplitudes from one kind of wave in the lead `source` to one kind in the lead `to`."""
        for name, lead, kind in (("to", to, outgoing), ("source", source, incoming)):
            checks.lead_name(name, lead, self.leads)
            if lead in self._absorbing:
                raise ValueError(
                    f"{name}: lead {lead!r} has no waves, because of its dynes. What it absorbs is missing from the "
                    "reflection and transmission among the other leads. For its own amplitudes, set dynes to 0."
                )
            if kind not in ("electron", "hole"):
                raise ValueError(f"outgoing and incoming must be 'electron' or 'hole', got {kind!r}.")
        rows = np.array([one == (to, outgoing) for one in self.outgoing], bool)
        return self.matrix[rows][:, np.array([one == (source, incoming) for one in self.incoming], bool)]

    def transmission(self, to: str, source: str) -> float:
        """The summed probability from electrons to electrons, which is the normal reflection for `to == source`."""
        return float((np.abs(self.block(to, source)) ** 2).sum())

    def andreev(self, to: str, source: str) -> float:
        """The summed probability from electrons to holes."""
        return float((np.abs(self.block(to, source, outgoing="hole")) ** 2).sum())

    def modes(self, lead: str) -> int:
        """The number of incoming electron waves."""
        return self.block(lead, lead).shape[1]

    def __repr__(self) -> str:
        modes = {one: self.modes(one) for one in self.leads if one not in self._absorbing}
        return f"ScatteringMatrix(energy={self.energy:g}, electron modes={modes})"


@overload
def scattering_matrix(junction: Junction, energy: float) -> ScatteringMatrix: ...
@overload
def scattering_matrix(junction: Junction, energy: list[float] | np.ndarray) -> list[ScatteringMatrix]: ...


def scattering_matrix(junction: Junction, energy: Any) -> ScatteringMatrix | list[ScatteringMatrix]:
    """Normal and Andreev amplitudes at an energy counted from `mu`. The singlet form counts one spin.

    A list of energies gives a list of matrices, which share all that does not depend on the energy.
    """
    energies = checks.numbers("energy", energy, real=True)
    if energies.ndim > 1:
        raise ValueError(f"energy must be one number or a list of them, got shape {energies.shape}.")
    with serial_blas():
        nambu = to_nambu(check_junction(junction, any_size=True))
        contacts = [scipy.sparse.csr_array(lead.contact) for lead in nambu.leads]
        found = [_scatter(nambu, contacts, one) for one in energies.ravel().tolist()]
    return found if energies.ndim else found[0]


def _scatter(nambu: Nambu, contacts: list[Any], energy: float) -> ScatteringMatrix:
    """Solves for the center together with the unknowns of all leads, so that no self-energy can diverge."""
    by_lead = [boundaries(lead, energy) for lead in nambu.leads]
    names, parts = [name for name, own in zip(nambu.lead_names, by_lead) for _ in own], sum(by_lead, [])
    incoming = tuple((name, kind) for name, part in zip(names, parts) for kind in part.incoming)
    outgoing = tuple((name, kind) for name, part in zip(names, parts) for kind in part.outgoing)
    leads = nambu.lead_names, tuple(lead.name for lead in nambu.leads if lead.dynes)
    if not incoming:
        return ScatteringMatrix(energy, np.zeros((0, 0), complex), (), (), *leads)

    ports = [scipy.sparse.csr_array(np.vstack([part.contact for part in own])) for own in by_lead]
    contact = scipy.sparse.vstack([own @ whole for own, whole in zip(ports, contacts)])
    equations, absorb, source, self_energy, push, emit = (
        scipy.sparse.csr_array(scipy.linalg.block_diag(*blocks)) for blocks in zip(*(part[1:7] for part in parts))
    )
    back, size, z = contact.conj().T, contact.shape[1], energy + 1j * ABOVE * max(nambu.unit, abs(nambu.sparse).max())
    center = nambu.inertia * z * scipy.sparse.eye_array(size) - nambu.sparse - back @ self_energy @ contact
    matrix = scipy.sparse.block_array([[center, -back @ emit], [-absorb @ contact, equations]], format="csc")
    unknowns = scipy.sparse.linalg.splu(matrix).solve(scipy.sparse.vstack([back @ push, source]).toarray() + 0j)[size:]
    is_wave = np.concatenate([np.arange(len(part.equations)) < len(part.outgoing) for part in parts])
    return ScatteringMatrix(energy, unknowns[is_wave], incoming, outgoing, *leads)
