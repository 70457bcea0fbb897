"""The overlaps of states with levels that are not stationary in their junction: another junction's, or damped ones.

A level b of the energy E is cut into pieces: each lead's tail t with its electrode, and the rest of the center. If c
and y are the amplitudes and the fields on that lead's contact, and Γ is its broadening, a state at the energy z has

    (z + iΓ - E) <t|ψ> = y_b† c - c_b† y.

So overlaps follow from what the center knows, in time as well as in the resolvent.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg.stationary.bound import clearance, find_bound, slope
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.stationary.resolvent import Resolvent
from jaxbdg.stationary.thermal import Continuum
from jaxbdg.system.nambu import Nambu, charges

_DEGENERATE = 1e-7  # of the distance to a band edge: closer energies lose more to rounding than to a derivative


def turned(system: OpenSystem, center: Nambu, angles: Sequence[float]) -> OpenSystem:
    """The system with another junction's center, and each lead and its electrode in a gauge turned by its angle."""
    gauge = _gauge(center, angles)
    leads = [
        replace(lead, contact=np.exp(1j * angle * charges(len(lead.contact)))[:, None] * lead.contact * gauge.conj())
        for lead, angle in zip(system.nambu.leads, angles)
    ]
    hamiltonian = scipy.sparse.csr_array(gauge[:, None] * center.hamiltonian * gauge.conj())
    reservoirs = [replace(reservoir, lead=lead) for reservoir, lead in zip(system.reservoirs, leads)]
    return OpenSystem(replace(system.nambu, sparse=hamiltonian, leads=tuple(leads)), reservoirs)


def _gauge(nambu: Nambu, angles: Sequence[float]) -> Complex[np.ndarray, " center"]:
    """The factor on each orbital of the center, when each electrode is turned by the angle of its lead."""
    sites = np.zeros(nambu.sites)
    for name, angle in zip(nambu.lead_names, angles):
        sites[list(nambu.electrodes.get(name, ()))] = angle
    return np.exp(1j * np.append(sites, -sites))


def _turned_levels(owner: OpenSystem, other: OpenSystem, angles: Sequence[float]) -> States:
    """The levels of `other`, with the basis and the phases of `bound_states`, in the gauge of its `turned` owner."""
    levels = find_bound(other).mirrored
    amplitudes, fields = np.zeros((len(levels), owner.size), complex), np.zeros_like(levels.fields)
    amplitudes[:, : owner.center] = levels.amplitudes[:, : other.center] * _gauge(other.nambu, angles)
    for k, (ports, angle) in enumerate(zip(owner.ports, angles)):
        turn = np.exp(1j * angle * charges(ports.stop - ports.start))
        ours, theirs = owner.reservoirs[k].ends, other.reservoirs[k].ends
        fields[:, ports] = turn * levels.fields[:, ports]
        # Each lead has its own basis of end states. Those of one energy are matched by the field that they make.
        for energy, radius in set(zip(ours.energies, ours.radii)):
            here, there = (np.abs(ends.energies - energy) <= radius for ends in (ours, theirs))
            field = turn * (levels.amplitudes[:, other.ends[k]][:, there] @ theirs.couplings[:, there].T)
            places = owner.ends[k].start + np.flatnonzero(here)
            amplitudes[:, places] = field @ np.linalg.pinv(ours.couplings[:, here]).T
    return States(levels.energies, amplitudes, fields)


class Pieces:
    """Levels that are cut into pieces. Arrays run over all levels for the rest of the center, then for each lead.

    Attributes:
        levels: the whole levels, of both signs.
        bras, contacts, fields: each piece's conjugate amplitudes on the center, and its conjugate c and y on the ports.
        energies: E - iΓ of each piece.
        sharp: the junction without its broadening.
        owner: the system in which the levels are stationary.
    """

    def __init__(
        self,
        system: OpenSystem,
        other: Nambu | None = None,
        angles: Sequence[float] | None = None,
        max_energy: float = np.inf,
    ) -> None:
        """The levels of `other`, which the contacts reach at these angles, or else the junction's own.

        Those beyond `max_energy` are left out.
        """
        nambu, self.system, self.angles = system.nambu, system, angles
        self.sharp = OpenSystem(nambu.without_dynes()) if nambu.is_broadened else system
        if other is None or angles is None:
            self.owner, levels = self.sharp, find_bound(self.sharp).mirrored
        else:
            self.owner = turned(self.sharp, other, angles)
            levels = _turned_levels(self.owner, OpenSystem(other.without_dynes()), angles)
        self.levels = levels = levels.up_to(max_energy)

        # Which sites and which ports belong to each piece.
        sites = np.array([np.isin(range(nambu.sites), nambu.electrodes.get(name, ())) for name in nambu.lead_names])
        sites = np.tile(np.vstack([~sites.reshape(-1, nambu.sites).any(axis=0), *sites]), 2)
        ports = np.zeros((len(sites), len(system.contacts)))
        for piece, of_lead in enumerate(system.ports, 1):
            ports[piece, of_lead] = 1

        def cut(masks: np.ndarray, kets: np.ndarray) -> np.ndarray:
            return (masks[:, None] * kets.conj()).reshape(len(masks) * len(kets), kets.shape[1])

        self.bras = cut(sites, levels.amplitudes[:, : system.center])
        self.contacts = cut(ports, levels.amplitudes @ self.owner.contacts.T)  # conjugated, as are the fields
        self.fields = cut(ports, self.owner.full_fields(levels))
        dynes = np.array([0, *(lead.dynes for lead in nambu.leads)])
        self.energies = (levels.energies - 1j * dynes[:, None]).ravel()

    def __len__(self) -> int:
        return len(self.energies)

    def overlaps_with(self, states: States) -> Complex[np.ndarray, "pieces rows"]:
        """<piece|ψ> for stationary states ψ of the junction without broadening."""
        return self.bras @ states.amplitudes[:, : self.system.center].T + self._tails(self.sharp, states)

    @property
    def overlaps_with_levels(self) -> Complex[np.ndarray, "pieces levels"]:
        """<piece|n> for the whole levels n."""
        if not len(self):
            return np.zeros((0, 0), complex)
        return self.bras @ self.levels.amplitudes[:, : self.system.center].T + self._tails(self.owner, self.levels)

    def _tails(self, system: OpenSystem, states: States) -> Complex[np.ndarray, "pieces rows"]:
        """The share of those overlaps that lies in the leads, by the formula above, or by dΣ/dE at equal energies."""
        levels, contacts = self.levels, states.amplitudes @ system.contacts.T
        own_contacts, apart = levels.amplitudes @ self.owner.contacts.T, states.energies - levels.energies[:, None]
        is_same = (
            np.abs(apart) <= _DEGENERATE * np.array([clearance(system, energy) for energy in levels.energies])[:, None]
        )
        overlaps = np.zeros((1 + len(system.ports), *apart.shape), complex)
        for tails, ports, ends in zip(overlaps[1:], system.ports, system.ends):
            ours, theirs = own_contacts[:, ports].conj(), contacts[:, ports].T
            tails += levels.fields[:, ports].conj() @ theirs - ours @ states.fields[:, ports].T
            tails /= np.where(is_same, 1, apart)
            for k in np.flatnonzero(is_same.any(axis=1)):
                tails[k, is_same[k]] = (
                    -ours[k] @ slope(system, levels.energies[k])[ports, ports] @ theirs[:, is_same[k]]
                )
            tails += levels.amplitudes[:, ends].conj() @ states.amplitudes[:, ends].T
        return overlaps.reshape(len(self), len(states))

    @property
    def among_tails(self) -> Complex[np.ndarray, "pieces pieces"]:
        """The overlaps of the levels' tails with each other."""
        by_piece = self._tails(self.owner, self.levels).reshape(1 + len(self.system.ports), *[len(self.levels)] * 2)
        return scipy.linalg.block_diag(*by_piece)

    def continuum(self, bound: States) -> Continuum:
        """The thermal sums over the center, the overlaps and the fields, without the junction's `bound` states."""
        return Continuum(self.system, bound, _WithOverlaps(self, bound))


class _WithOverlaps(Resolvent):
    """The resolvent with further rows and columns for the pieces, which follow from the others by the formula above."""

    def __init__(self, pieces: Pieces, bound: States) -> None:
        system = pieces.system
        super().__init__(system, bound[:0])
        self._pieces, self.overlaps, self._among_tails = pieces, len(pieces), pieces.among_tails
        self._equation = np.hstack([pieces.fields @ system.contacts[:, : system.center], -pieces.contacts])
        self._subtracted, overlaps = (
            bound.energies,
            pieces.overlaps_with(bound) if len(bound) else np.zeros((len(pieces), 0)),
        )
        self._states = np.vstack([bound.amplitudes[:, : system.center].T, overlaps, system.full_fields(bound).T])

    def __call__(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k n n"]:
        pieces, center, plain = self._pieces, self.system.center, super().__call__(z)
        poles, direct = 1 / (z[:, None] - pieces.energies), np.hstack([0 * pieces.bras, pieces.fields])
        wide = np.concatenate([plain, (dagger(direct) + plain @ dagger(self._equation)) * poles[:, None]], axis=2)
        rows = (np.hstack([direct, self._among_tails]) + self._equation @ wide) * poles[..., None]
        # From (center, fields, tails) to (center, overlaps, fields).
        on_center, fields, tails = np.split(np.eye(self.size + len(pieces)), [center, self.size])
        order = np.vstack([on_center, pieces.bras @ on_center + tails, fields])
        whole = order @ np.concatenate([wide, rows], axis=1) @ dagger(order)
        return whole - self._states / (z[:, None, None] - self._subtracted) @ dagger(self._states)

    def summed(self, z: Complex[np.ndarray, " k"], weights: Float[np.ndarray, " k"]) -> Complex[np.ndarray, "n n"]:
        return np.tensordot(weights, self(z), 1)
