"""A driven junction in the frame in which it is periodic.

`DrivenHamiltonian` turns all potentials into phases. Here their constant parts go back on the diagonal, less the bias
of one condensate, which then stands still. A state at the energy E has the amplitudes Σ x_k exp(-i (E + ω_k) t) on the
points k of the lattice, its sidebands.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util.arrays import dagger
from jaxbdg.drive.controls import Drive
from jaxbdg.drive.entries import Entries
from jaxbdg.drive.hamiltonian import DrivenHamiltonian
from jaxbdg.drive.targets import Targets
from jaxbdg.leads.reservoir import Reservoir, reservoir
from jaxbdg.periodic.angles import drive_angles
from jaxbdg.periodic.lattice import SAME, Points, coordinates, find_lattice, point
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.junction import Junction
from jaxbdg.system.leads import is_superconducting
from jaxbdg.system.nambu import Filling, charges, to_nambu

_UNTOUCHED = 1e-12  # of the largest energy: a smaller coupling of a level is rounding
_FAINTEST = 1e-2  # of the tolerance: a smaller harmonic of a hopping is dropped
_BEYOND = 1.2  # gaps, where Andreev reflection has begun to fade
_BESSEL_TAIL = 14  # orders beyond twice its argument, where a Bessel function is below rounding


class Series(NamedTuple):
    """A sparse periodic matrix. Each entry takes its column at the sideband k to its row at k + shift."""

    row: Int[np.ndarray, " entries"]
    column: Int[np.ndarray, " entries"]
    shift: Points
    value: Complex[np.ndarray, " entries"]

    def where(self, is_kept: np.ndarray) -> "Series":
        return Series(*(one[is_kept] for one in self))


@dataclass(frozen=True, eq=False)
class Bath:
    """Ports whose self-energy joins them: a superconductor's, or the electrons or the holes of a normal lead.

    At its sideband k it has the energy E + ω_k - offset, and each port meets the center's sideband k + shift.
    """

    reservoir: Reservoir
    own: slice  # among the ports of its lead
    ports: Int[np.ndarray, " m"]  # among all
    shifts: Points
    offset: float
    filling: Filling

    def self_energy(self, z: np.ndarray) -> Complex[np.ndarray, "... m m"]:
        found = self.reservoir.self_energy(z.ravel())[:, self.own, self.own]
        return found.reshape(*z.shape, *found.shape[1:])

    def channels(self, energies: np.ndarray, sigma: np.ndarray) -> Complex[np.ndarray, "... m m"]:
        """Columns that factorise i (Σ - Σ†) / 2π: the fields of the incoming waves. Closed ones are 0."""
        rates, vectors = np.linalg.eigh(1j * (sigma - dagger(sigma)) / (2 * np.pi))
        is_open = rates > 1e-13 * np.abs(sigma).max(axis=(-2, -1))[..., None]
        is_open &= self.reservoir.spectrum.holds(energies.ravel()).reshape(*energies.shape, 1)
        return vectors * np.sqrt(np.where(is_open, rates, 0))[..., None, :]


class Interior(NamedTuple):
    """The orbitals that neither a lead nor a changing entry touches, in the basis of their own levels."""

    orbitals: Int[np.ndarray, " inner"]
    energies: Float[np.ndarray, " levels"]
    vectors: Complex[np.ndarray, "inner levels"]
    couplings: Complex[np.ndarray, "active levels"]
    dark: Complex[np.ndarray, "size dark"]  # levels that nothing reaches, which stay as they were at rest
    joins: Bool[np.ndarray, "active active"]  # the active orbitals that are joined, directly or through these


class Frame:
    def __init__(self, junction: Junction, drive: Drive, operators: dict[str, np.ndarray], tolerance: float) -> None:
        """The `tolerance` decides which harmonics of the hoppings are kept."""
        self.junction, self.drive = junction, drive
        self.nambu = nambu = to_nambu(junction)
        self.system = OpenSystem(nambu, [reservoir(lead, splits_ends=False) for lead in nambu.leads])
        self.angles, self.operators, self.floor = drive_angles(drive, nambu.unit), operators, _FAINTEST * tolerance
        self.driven = driven = DrivenHamiltonian(nambu, drive.controls, interacting=False)
        self.targets = Targets(nambu, drive.controls, driven, operators, None)
        self._entries = driven.hamiltonian(), driven.contacts()
        self.lead_factors = np.array([driven.factor(driven.turning(k)) for k in range(len(nambu.leads))], int)
        site_factors = np.array([driven.factor(driven.potentials(i)) for i in range(nambu.sites)])
        windings = driven.columns().windings
        self.windings = np.stack([windings, -windings], axis=-1).reshape(len(windings), 2 * windings.shape[1])
        self.rates = self.angles.rates @ self.windings  # at which each factor turns

        self.is_paired = np.array([is_superconducting(lead) for lead in junction.leads.values()], bool)
        biases, potentials = self.rates[self.lead_factors], self.rates[site_factors]
        self._is_driven = np.tile(site_factors > 1, 2)
        condensates = np.append(biases[self.is_paired], self._central_condensates(potentials))
        self.reference = min(condensates, key=abs, default=0.0)
        josephson = 2 * np.abs(condensates - self.reference)
        self.josephson = josephson[josephson > SAME * nambu.unit]
        self.lattice = find_lattice(np.append(self.josephson, np.abs(self.angles.frequencies)))

        # What is left on the diagonal, for each orbital and for each port.
        self.potentials = charges(2 * nambu.sites) * (np.tile(potentials, 2) - self.reference)
        self.offsets = biases - self.reference
        by_lead = (offset * charges(len(lead.contact)) for offset, lead in zip(self.offsets, nambu.leads))
        self.port_offsets = np.concatenate([[], *by_lead])
        # Beyond this energy, all leads are outside their gaps and filled.
        self.gap_reach = _BEYOND * nambu.unit * bool(condensates.size) + np.abs(self.offsets).max(initial=0)
        self.gap_reach += nambu.imbalance
        self.baths = [bath for k in range(len(nambu.leads)) for bath in self._baths(k)]

    def _central_condensates(self, potentials: np.ndarray) -> np.ndarray:
        """The bias that each pairing field of the center follows."""
        (rows, columns, _, factors, _), sites = self._entries[0], self.nambu.sites
        is_pairing = (rows < sites) & (columns >= sites)
        both = potentials[rows[is_pairing]] + potentials[columns[is_pairing] - sites]
        return (both - self.rates[factors[is_pairing]]) / 2

    def _baths(self, k: int) -> list[Bath]:
        lead, offset, filling = self.system.reservoirs[k], self.offsets[k], self.nambu.fillings[k]
        ports = np.arange(len(self.port_offsets))[self.system.ports[k]]
        if self.is_paired[k]:
            shifts = self.lattice.step(self.port_offsets[ports] - offset)
            return [Bath(lead, slice(None), ports, shifts, offset, filling)]
        half = len(ports) // 2
        electrons = Bath(lead, slice(half), ports[:half], np.zeros(half, np.int64), offset, filling)
        of_holes = filling._replace(mu=-filling.mu)
        return [
            electrons,
            replace(electrons, own=slice(half, None), ports=ports[half:], offset=-offset, filling=of_holes),
        ]

    def waves(self, points: Points, shape: tuple[int, ...]) -> Complex[np.ndarray, "points grid"]:
        """exp(-iω_k t) on an even grid over the periods of both basic frequencies."""
        turns = np.indices(shape).reshape(2, -1) / np.array(shape)[:, None]
        return np.exp(-2j * np.pi * coordinates(points).T @ turns)

    def factors(self, shape: tuple[int, ...]) -> Complex[np.ndarray, "factors grid"]:
        """Their periodic parts on such a grid."""
        angles = self.angles
        turned = angles.offsets + (self.waves(self.lattice.step(angles.frequencies), shape).T @ angles.amplitudes).real
        return np.exp(1j * turned @ self.windings).T

    @functools.cached_property
    def harmonics(self) -> list[tuple[Points, np.ndarray]]:
        """Of the periodic part of each factor."""
        depths = np.abs(self.angles.amplitudes @ self.windings).max(axis=1)
        steps = np.abs(coordinates(self.lattice.step(self.angles.frequencies)))
        widths = np.ceil(steps @ (4 * depths + _BESSEL_TAIL) / 2).astype(int)  # each tone is there with both signs
        shape = tuple(2 * widths + 1)
        values = np.fft.ifft2(self.factors(shape).reshape(-1, *shape))
        n, m = (np.fft.fftfreq(size, 1 / size).round() for size in shape)
        points = point(n[:, None], m)
        return [(points[np.abs(own) > self.floor], own[np.abs(own) > self.floor]) for own in values]

    def _series(self, entries: Entries, row_offsets: np.ndarray) -> Series:
        rates = self.rates[entries.drive] - row_offsets[entries.row] + self.potentials[entries.column]
        own = [self.harmonics[factor] for factor in entries.drive]
        counts = [len(points) for points, _ in own]
        shifts = np.concatenate([np.zeros(0, np.int64), *(points for points, _ in own)])
        values = np.concatenate([[], *(values for _, values in own)])
        rows, columns, steps, sizes = (
            np.repeat(one, counts)
            for one in (entries.row, entries.column, self.lattice.step(-rates), entries.coefficient)
        )
        return Series(rows, columns, shifts + steps, values * sizes)

    @functools.cached_property
    def contacts(self) -> Series:
        return self._series(self._entries[1], self.port_offsets)

    @functools.cached_property
    def _hamiltonian(self) -> Series:
        return self._series(self._entries[0], self.potentials)

    @functools.cached_property
    def changing(self) -> Series:
        """The part of the Hamiltonian that joins different sidebands."""
        return self._hamiltonian.where(self._hamiltonian.shift != 0)

    @functools.cached_property
    def static(self) -> Complex[np.ndarray, "size size"]:
        """The rest of it."""
        rows, columns, _, values = self._hamiltonian.where(self._hamiltonian.shift == 0)
        found = np.diag(self.nambu.inertia * self.potentials + 0j)
        np.add.at(found, (rows, columns), values)
        return found

    @functools.cached_property
    def active(self) -> Int[np.ndarray, " active"]:
        """The orbitals that are solved for. The others follow at each sideband alone."""
        return np.union1d(self.contacts.column, self.changing.column).astype(int)

    @functools.cached_property
    def interior(self) -> Interior:
        inner, scale = np.setdiff1d(np.arange(len(self.static)), self.active), self.system.reach
        energies, vectors = np.linalg.eigh(self.static[np.ix_(inner, inner)])
        probes = np.vstack(
            [self.static[np.ix_(self.active, inner)] / scale, np.eye(len(inner))[self._is_driven[inner]]]
        )
        is_dark = np.zeros(len(inner), bool)
        for cluster in np.split(np.arange(len(inner)), np.flatnonzero(np.diff(energies) > _UNTOUCHED * scale) + 1):
            if cluster.size:
                _, strengths, mixtures = scipy.linalg.svd(probes @ vectors[:, cluster])
                vectors[:, cluster] = vectors[:, cluster] @ dagger(mixtures)
                is_dark[cluster[np.sum(strengths > _UNTOUCHED) :]] = True
        bright, dark = vectors[:, ~is_dark], np.eye(len(self.static))[:, inner] @ vectors[:, is_dark]
        pattern = (self.static != 0) | np.eye(len(self.static), dtype=bool)
        count, groups = scipy.sparse.csgraph.connected_components(pattern[np.ix_(inner, inner)], directed=False)
        touches = pattern[np.ix_(self.active, inner)] @ np.equal.outer(groups, range(count))
        joins = pattern[np.ix_(self.active, self.active)] | (touches @ touches.T)
        couplings = self.static[np.ix_(self.active, inner)] @ bright
        return Interior(inner, energies[~is_dark], bright, couplings, dark, joins)
