"""The stationary quantities that users ask for: bands, bound states and the scattering matrix."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg.arrays import dagger, serial_blas
from jaxbdg.stationary import surface
from jaxbdg.stationary.bands import band_energies
from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.modes import Waves, incoming_and_outgoing, tail
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.system import checks
from jaxbdg.system.junction import Junction, check_junction
from jaxbdg.system.nambu import Nambu, PeriodicLead, to_nambu


def bands(junction: Junction, lead: str, momenta: Any) -> Float[np.ndarray, "momenta bands"]:
    """The ascending Bogoliubov bands of a lead, from `mu`, for waves exp(i k j) on its cells j."""
    found = _periodic(to_nambu(check_junction(junction)), lead)
    momenta = checks.numbers("momenta", momenta, real=True)
    return band_energies(found, momenta.ravel()).reshape(*momenta.shape, -1)


def _periodic(nambu: Nambu, name: str) -> PeriodicLead:
    lead = nambu.leads[checks.lead_name("lead", name, nambu.lead_names)]
    if not isinstance(lead, PeriodicLead):
        raise ValueError(f"lead: {name!r} is a wide-band lead, which has no cells. Use a Lead, or give lead_hopping.")
    return lead


@dataclass(frozen=True, repr=False, eq=False)
class BoundStates:
    """All discrete levels. Each is normalised over the center and the leads together.

    Attributes:
        energies: from `mu`, both signs, ascending, degenerate ones repeated.
        u, v: the electron and the hole amplitudes on the center, one row a level.
    """

    energies: Float[np.ndarray, " levels"]
    u: Complex[np.ndarray, "levels n"]
    v: Complex[np.ndarray, "levels n"]
    _system: OpenSystem = field()
    _states: States = field()

    @property
    def central_weight(self) -> Float[np.ndarray, " levels"]:
        return (np.abs(self.u) ** 2 + np.abs(self.v) ** 2).sum(axis=1)

    def in_lead(self, lead: str, cells: int) -> tuple[Complex[np.ndarray, "levels cells N"], ...]:
        """The amplitudes (u, v) on the first `cells` cells of a lead."""
        system, cells = self._system, checks.count("cells", cells)
        found = _periodic(system.nambu, lead)
        ports = system.ports[system.nambu.lead_names.index(lead)]
        contacts = self._states.amplitudes @ system.contacts[ports].T
        fields = system.full_fields(self._states)[:, ports]
        waves = [tail(found, *state, cells) for state in zip(self.energies, contacts, fields)]
        return tuple(np.split(np.reshape(waves, (len(waves), cells, len(found.onsite))), 2, axis=-1))

    def __len__(self) -> int:
        return len(self.energies)

    def __repr__(self) -> str:
        return f"BoundStates(energies={np.array2string(self.energies, precision=6, separator=', ')})"


def bound_states(junction: Junction) -> BoundStates:
    """Every bound state: in a gap, outside the bands, or dark inside the continuum.

    Example:
        >>> import jaxbdg as jb
        >>> jb.bound_states(jb.models.dot()).energies.round(4).tolist()
        [-0.5437, 0.5437]
    """
    with serial_blas():
        system = OpenSystem(to_nambu(check_junction(junction)))
        states = find_bound(system).mirrored
    u, v = np.split(states.amplitudes[:, : system.center], 2, axis=1)
    return BoundStates(states.energies, u, v, system, states)


@dataclass(frozen=True, repr=False, eq=False)
class ScatteringMatrix:
    """The unitary matrix from incoming to outgoing waves of unit current, at one energy.

    Attributes:
        incoming, outgoing: for each column and each row, its lead and "electron" or "hole". In a superconducting lead
            that is the sign of the wave's charge.
    """

    energy: float
    matrix: Complex[np.ndarray, "outgoing incoming"]
    incoming: tuple[tuple[str, str], ...]
    outgoing: tuple[tuple[str, str], ...]
    leads: tuple[str, ...]

    def block(self, to: str, source: str, *, outgoing: str = "electron", incoming: str = "electron") -> np.ndarray:
        """The amplitudes from one kind of wave in the lead `source` to one kind in the lead `to`."""
        for name, lead, kind in (("to", to, outgoing), ("source", source, incoming)):
            checks.lead_name(name, lead, self.leads)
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
        return (
            f"ScatteringMatrix(energy={self.energy:g}, electron modes={ {one: self.modes(one) for one in self.leads} })"
        )


def scattering_matrix(junction: Junction, energy: float) -> ScatteringMatrix:
    """Normal and Andreev amplitudes at an energy counted from `mu`. The singlet form counts one spin."""
    energy = checks.number("energy", energy)
    with serial_blas():
        system = OpenSystem(to_nambu(check_junction(junction)))
        if (np.abs(system.edges - energy) <= 100 * system.resolution).any():
            raise ValueError(f"energy {energy:g} lies on a band edge, where waves stand still. Move it slightly.")
        # The full self-energy is infinite on an end state, though the scattering matrix is smooth there.
        ends = np.concatenate([[], *(one.end_energies for one in system.reservoirs)])
        shift = 1e-7 * system.nambu.unit
        at = energy + 2 * shift * bool((np.abs(ends - energy) < shift).any())
        waves = [incoming_and_outgoing(one, at) for one in system.reservoirs]
        matrix = _scatter(system.nambu, waves, at)
    names = system.nambu.lead_names
    incoming = tuple((name, kind) for name, one in zip(names, waves) for kind in one.incoming)
    outgoing = tuple((name, kind) for name, one in zip(names, waves) for kind in one.outgoing)
    return ScatteringMatrix(energy, matrix, incoming, outgoing, names)


def _scatter(nambu: Nambu, waves: list[Waves], energy: float) -> np.ndarray:
    if not any(one.incoming for one in waves):
        return np.zeros((0, 0), complex)
    contacts = np.vstack([lead.contact for lead in nambu.leads])
    sigma = scipy.linalg.block_diag(*(surface.self_energy(lead, np.array([energy + 0j]))[0] for lead in nambu.leads))
    inverse = energy * np.eye(contacts.shape[1]) - nambu.hamiltonian - dagger(contacts) @ sigma @ contacts
    reflect, source, radiate = (scipy.linalg.block_diag(*(one[k] for one in waves)) for k in range(3))
    # Least squares, because a dark state at this very energy makes the matrix singular.
    return reflect + radiate @ contacts @ scipy.linalg.lstsq(inverse, dagger(contacts) @ source, cond=1e-15)[0]
