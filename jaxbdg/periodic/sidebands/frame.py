"""A driven junction in the frame in which it is periodic.

`DrivenHamiltonian` turns all potentials into phases. Here their constant parts go back on the diagonal, less the bias
of one condensate, which then stands still. A state at the energy E has the amplitudes Σ x_k exp(-i (E + ω_k) t) on the
points k of the lattice, its sidebands.

Which entry joins which sidebands follows from plain numbers. What the entries are worth follows from a `Motion`, which
`traced_frame` replaces by a traced one.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, constant, dagger, is_traced, namespace
from jaxbdg._util.threads import parallel_blas
from jaxbdg.drive.entries import Entries, Factors
from jaxbdg.drive.hamiltonian import DrivenHamiltonian
from jaxbdg.drive.targets import Targets
from jaxbdg.periodic.angles import Angles, Tones
from jaxbdg.periodic.lattice import SAME, Points, box, coordinates, find_lattice
from jaxbdg.stationary.contact import IdealContact
from jaxbdg.stationary.open_system import OpenSystem, polarisation
from jaxbdg.system.junction import Junction
from jaxbdg.system.leads import is_superconducting
from jaxbdg.system.nambu import Filling, Nambu, charges, to_nambu

_UNTOUCHED = 1e-12  # of the largest energy: a smaller coupling of a level is rounding
_FAINTEST = 1e-2  # of the tolerance: a smaller harmonic of a hopping is dropped
_BEYOND = 1.2  # gaps, where Andreev reflection has begun to fade
_BESSEL_TAIL = 14  # orders beyond twice its argument, where a Bessel function is below rounding
_CLOSED = 1e-13  # of a self-energy: a channel with a smaller rate is rounding


class Series(NamedTuple):
    """A sparse periodic matrix. Each entry takes its column at the sideband k to its row at k + shift."""

    row: Int[AnyArray, " entries"]
    column: Int[AnyArray, " entries"]
    shift: Points
    value: Any  # complex, and traced if the frame is

    def where(self, is_kept: Bool[np.ndarray, " entries"]) -> "Series":
        return Series._make(field[is_kept] for field in self)


class Motion(NamedTuple):
    """The numbers of a frame that come from its drive."""

    angles: Angles
    basis: Float[AnyArray, "2"]  # of the lattice
    reference: Any  # the bias of the condensate that stands still
    offsets: Float[AnyArray, " leads"]  # what is left of each lead's bias
    potentials: Float[AnyArray, " size"]  # and of the potential on each orbital


@dataclass(frozen=True, eq=False)
class Bath:
    """Ports whose self-energy joins them: a superconductor's, or the electrons or the holes of a normal lead.

    At its sideband k it has the energy E + ω_k - offset, and each port meets the center's sideband k + shift.
    """

    lead: Any  # a `Reservoir` or a `TracedLead`
    own: slice  # among the ports of its lead
    ports: Int[np.ndarray, " m"]  # among all
    shifts: Points
    offset: Any
    filling: Filling
    top: float = 0.0  # the energy up to which its waves are taken. Their particle-hole partners stand for the others.

    def self_energy(self, z: Any) -> Any:
        """Σ at its own energies z, of any shape, as (..., m, m)."""
        sigma = self.lead.self_energy(z.ravel() + 0j)[:, self.own, self.own]
        return sigma.reshape(*z.shape, *sigma.shape[1:])

    def channels(self, energies: AnyArray, sigma: AnyArray) -> Complex[AnyArray, "... m m"]:
        """Columns a with a a† = Γ = i (Σ - Σ†) / 2π: the fields of the incoming waves. Closed ones are 0."""
        gamma = 1j * (sigma - dagger(sigma)) / (2 * np.pi)
        rates, vectors = dense.eigenstates(gamma)
        is_open = rates > _CLOSED * abs(constant(sigma)).max(axis=(-2, -1))[..., None]
        is_open = (is_open & self.lead.holds(energies.ravel()).reshape(*energies.shape, 1))[..., None, :]
        if not is_traced(sigma):
            return vectors * np.sqrt(np.where(is_open, rates[..., None, :], 0))
        # Degenerate eigenvectors have no derivative. With fixed ones U and U† Γ U = L L†, a = Γ U L⁻† serves as well.
        image = gamma @ (vectors * is_open)
        overlaps = dagger(vectors * is_open) @ image + np.eye(sigma.shape[-1]) * ~is_open
        return image @ dagger(dense.orthonormalising(overlaps))


class Interior(NamedTuple):
    """The orbitals that neither a lead nor a changing entry touches, in the basis of their own levels."""

    orbitals: Int[np.ndarray, " inner"]
    energies: Float[np.ndarray, " levels"]
    vectors: Complex[np.ndarray, "inner levels"]
    couplings: Complex[np.ndarray, "active levels"]
    dark: Complex[np.ndarray, "size dark"]  # levels that nothing reaches, which stay as they were at rest
    joins: Bool[np.ndarray, "active active"]  # the active orbitals that are joined, directly or through these


class Frame:
    """A plain junction under a plain periodic drive.

    Attributes:
        nambu, system: the junction, with the end states of its leads left in their self-energies.
        angles, lattice: the drive, and its frequencies.
        windings: by how much each control turns each factor of `driven`, with the conjugate after each factor.
        rates: at which each of those factors turns.
        josephson: twice the bias of each condensate against the one that stands still, where that is not 0.
        gap_reach: the energy beyond which all leads are outside their gaps and filled.
        planned, motion: the numbers of the drive, for the structure and for the values. Here they are the same.
        numbers: the table of a traced junction's numbers. Here there is none.
    """

    numbers: Any = None

    def __init__(self, junction: Junction, tones: Tones, operators: dict[str, np.ndarray], tolerance: float) -> None:
        """The `tolerance` decides which harmonics of the hoppings are kept."""
        self.junction, self.tones, self.operators, self.floor = junction, tones, operators, _FAINTEST * tolerance
        self.nambu = nambu = to_nambu(junction)
        self.system = OpenSystem.unsplit(nambu)
        self.is_paired = np.array([is_superconducting(lead) for lead in junction.leads.values()], bool)
        self.angles, self.temperature = tones.angles(tones), cast(Any, nambu.temperature)
        self.list_entries(nambu, None)

        # The bias of each condensate is a linear form in the rates of the controls.
        (rows, columns, _, factors, _), sites = self._entries[0], nambu.sites
        is_pairing = (rows < sites) & (columns >= sites)
        central = self._of_sites[:, rows[is_pairing]] + self._of_sites[:, columns[is_pairing] - sites]
        forms = np.hstack([self.of_leads[:, self.is_paired], (central - self.windings[:, factors[is_pairing]]) / 2])
        biases = self.angles.rates @ forms
        self._of_reference = forms[:, np.abs(biases).argmin()] if biases.size else np.zeros(len(forms))
        self.of_josephson = 2 * np.unique(forms - self._of_reference[:, None], axis=1) if forms.size else forms[:, :0]
        josephson = np.abs(self.angles.rates @ self.of_josephson)
        self.josephson = josephson[josephson > SAME * nambu.unit]
        self.lattice = find_lattice(np.append(self.josephson, np.abs(self.angles.frequencies)))

        self.planned = self.motion = self.moved(self.angles, self.lattice.basis)
        self.gap_reach = _BEYOND * nambu.unit * bool(biases.size) + np.abs(self.planned.offsets).max(initial=0)
        self.gap_reach += nambu.imbalance
        self.baths = self.list_baths(self.system.reservoirs, nambu.fillings)

    def list_entries(self, nambu: Nambu, like: Targets | None) -> None:
        """Writes down the Hamiltonian, the contacts and the observables. With `like`, `nambu` is only a pattern."""
        controls = self.tones.controls
        self.driven = driven = DrivenHamiltonian(nambu, controls, interacting=False, varied=like is not None)
        self.targets = Targets(nambu, controls, driven, self.operators, None, like)
        self._entries, self.ports = (
            (driven.hamiltonian(), driven.contacts()),
            [len(lead.contact) for lead in nambu.leads],
        )
        lead_factors = [driven.factor(driven.turning(k)) for k in range(len(nambu.leads))]
        site_factors = [driven.factor(driven.potentials(i)) for i in range(nambu.sites)]
        columns = driven.columns()
        self.windings = np.stack([columns.windings, -columns.windings], axis=-1).reshape(
            len(controls), 2 * len(columns.amplitude)
        )
        self._pulses = np.repeat(columns.amplitude, 2)  # the control that multiplies each factor, or -1
        self.of_leads, self._of_sites = self.windings[:, lead_factors], self.windings[:, site_factors]
        self.rates = self.angles.rates @ self.windings

    def moved(self, angles: Angles, basis: Float[AnyArray, "2"]) -> Motion:
        """The numbers of this frame for these angles."""
        reference, sites = angles.rates @ self._of_reference, self.nambu.sites
        potentials = charges(2 * sites) * (angles.rates @ np.tile(self._of_sites, 2) - reference)
        return Motion(angles, basis, reference, angles.rates @ self.of_leads - reference, potentials)

    def list_baths(self, leads: Any, fillings: tuple[Filling, ...]) -> list[Bath]:
        """The baths of these leads."""
        baths = []
        for k, (lead, filling, count) in enumerate(zip(leads, fillings, self.ports)):
            ports, offset, half = sum(self.ports[:k]) + np.arange(count), self.motion.offsets[k], count // 2
            if self.is_paired[k]:
                shifts = self.lattice.step(self.port_offsets[ports] - self.planned.offsets[k])
                baths.append(Bath(lead, slice(None), ports, shifts, offset, filling))
            else:
                electrons = Bath(lead, slice(half), ports[:half], np.zeros(half, np.int64), offset, filling)
                of_holes = filling._replace(mu=-filling.mu)
                baths += [
                    electrons,
                    replace(electrons, own=slice(half, None), ports=ports[half:], offset=-offset, filling=of_holes),
                ]
        return baths

    @property
    def port_offsets(self) -> Float[np.ndarray, " ports"]:
        """What is left of the planned bias on each port."""
        return np.concatenate(
            [[], *(offset * charges(count) for offset, count in zip(self.planned.offsets, self.ports))]
        )

    @property
    def contact_limits(self) -> tuple[Any, Any]:
        """The density and the transmission of an ideal point contact."""
        contact = IdealContact(self.nambu)
        return contact.density, contact.transmission

    def frequencies(self, points: Points) -> Float[AnyArray, "..."]:
        """ω_k at these points."""
        return np.moveaxis(coordinates(points), 0, -1) @ self.motion.basis

    def waves(self, points: Points, shape: tuple[int, ...]) -> Complex[np.ndarray, "points grid"]:
        """exp(-iω_k t) on an even grid over the periods of both basic frequencies."""
        turns = np.indices(shape).reshape(2, -1) / np.array(shape)[:, None]
        return np.exp(-2j * np.pi * coordinates(points).T @ turns)

    def factors(self, shape: tuple[int, ...], angles: Angles) -> Complex[AnyArray, "factors grid"]:
        """The periodic parts of the factors on such a grid, for these angles."""
        xp, waves = namespace(angles), self.waves(self.lattice.step(self.angles.frequencies), shape)
        values = angles.offsets + waves.T @ angles.amplitudes
        pulses = xp.hstack([values, np.ones((len(values), 1))])[:, self._pulses]
        pulses = xp.where(np.arange(len(self._pulses)) % 2, pulses.conj(), pulses)
        return (pulses * xp.exp(1j * values.real @ self.windings)).T

    def spectra(self, angles: Angles) -> tuple[Points, Complex[AnyArray, "factors points"]]:
        """All harmonics of the periodic parts of the factors that the planned tones can give."""
        depths = np.abs(self.angles.amplitudes @ self.windings).max(axis=1)
        steps = np.abs(coordinates(self.lattice.step(self.angles.frequencies)))
        widths = np.ceil(steps @ (4 * depths + _BESSEL_TAIL) / 2).astype(int)  # each tone is there with both signs
        shape, points = tuple(2 * widths + 1), box(widths)
        n, m = coordinates(points)
        return points, namespace(angles).fft.ifft2(self.factors(shape, angles).reshape(-1, *shape))[:, n, m]

    @functools.cached_property
    def harmonics(self) -> tuple[Points, Any, Bool[np.ndarray, "factors points"]]:
        """The `spectra`, and which of their harmonics are kept."""
        points, values = self.spectra(self.angles)
        return points, values, np.abs(values) > self.floor * np.abs(values).max(axis=1, keepdims=True)

    def sizes(self, entries: Entries) -> Complex[AnyArray, " entries"]:
        """The values of entries without the factors of the drive."""
        return entries.values(Factors(np.ones(len(self.rates) // 2), self.numbers))

    def _series(self, entries: Entries, row_offsets: Float[AnyArray, " rows"]) -> Series:
        """Each entry once for each harmonic of its factor."""
        rates = self.rates[entries.drive] - row_offsets[entries.row] + self.planned.potentials[entries.column]
        (steps, is_periodic), (points, values, is_kept) = self.lattice.locate(-rates, self.nambu.unit), self.harmonics
        entry, harmonic = np.nonzero(is_kept[entries.drive] & is_periodic[:, None])
        sizes = values[entries.drive[entry], harmonic] * self.sizes(entries)[entry]
        return Series(entries.row[entry], entries.column[entry], points[harmonic] + steps[entry], sizes)

    @functools.cached_property
    def contacts(self) -> Series:
        """V(t), from the orbitals to the ports."""
        return self._series(self._entries[1], self.port_offsets)

    def contact_of(self, bath: Bath) -> Series:
        """V(t), from the orbitals to one bath's own ports and its own sidebands."""
        series = self.contacts.where(np.isin(self.contacts.row, bath.ports))
        ports = series.row - bath.ports[0]
        return series._replace(row=ports, shift=series.shift - bath.shifts[ports])

    @functools.cached_property
    def hamiltonian(self) -> Series:
        """H(t), without the potentials."""
        return self._series(self._entries[0], self.planned.potentials)

    @functools.cached_property
    def changing(self) -> Series:
        """The part of the Hamiltonian that joins different sidebands."""
        return self.hamiltonian.where(self.hamiltonian.shift != 0)

    @functools.cached_property
    def static(self) -> Complex[np.ndarray, "size size"]:
        """The rest of it, with the potentials."""
        rows, columns, _, values = self.hamiltonian.where(self.hamiltonian.shift == 0)
        matrix = np.diag(self.nambu.inertia * self.planned.potentials + 0j)
        np.add.at(matrix, (rows, columns), values)
        return matrix

    @functools.cached_property
    def active(self) -> Int[np.ndarray, " active"]:
        """The orbitals that are solved for. The others follow at each sideband alone."""
        return np.union1d(self.contacts.column, self.changing.column).astype(int)

    @functools.cached_property
    def interior(self) -> Interior:
        """The other orbitals. Of their degenerate levels, the mixtures that nothing reaches are set apart."""
        inner, scale = np.setdiff1d(np.arange(len(self.static)), self.active), self.system.reach
        is_driven = np.tile(self._of_sites.any(axis=0), 2)
        factors = self._entries[0].drive
        is_driven[
            self._entries[0].row[(self._pulses[factors] >= 0) | self.windings[self.is_peierls].any(axis=0)[factors]]
        ] = True
        with parallel_blas(len(inner)):
            energies, vectors = np.linalg.eigh(self.static[np.ix_(inner, inner)])
        probes = np.vstack([self.static[np.ix_(self.active, inner)] / scale, np.eye(len(inner))[is_driven[inner]]])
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

    @property
    def is_peierls(self) -> Bool[np.ndarray, " controls"]:
        """Which controls are the phases of hoppings."""
        return np.array([control.kind == "peierls" for control in self.tones.controls], bool)

    @functools.cached_property
    def dark_levels(self) -> tuple[Complex[np.ndarray, "size dark"], Float[np.ndarray, " dark"]]:
        """The dark levels at rest, and the occupation of each less its partner's."""
        dark = self.interior.dark
        energies, mixtures = np.linalg.eigh(dagger(dark) @ self.nambu.hamiltonian @ dark)
        energies[np.abs(energies) < self.system.resolution] = 0
        return dark @ mixtures, polarisation(energies, self.nambu.temperature)
