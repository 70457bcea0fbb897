"""The harmonics of the observables, from the sidebands of states.

Amplitudes go to an even grid over one period, where observables are read as in a run, and come back as harmonics.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, add_at, dagger, is_traced, namespace
from jaxbdg.drive.entries import Entries, Factors
from jaxbdg.periodic.lattice import ORIGIN, SAME, Points, box, coordinates
from jaxbdg.periodic.sidebands.frame import Frame


class Harmonics(NamedTuple):
    """The observables Σ values · exp(-i (ω_k - carrier) t). Only pair amplitudes have a carrier."""

    points: Points
    values: Any  # (observables, points), complex

    def plus(self, other: "Harmonics") -> "Harmonics":
        """The sum of two sets of observables, on all points of either."""
        points = np.union1d(self.points, other.points)
        values: AnyArray = np.zeros((len(points), len(self.values)), complex)
        for each in (self, other):
            values = add_at(values, np.searchsorted(points, each.points), each.values.T)
        return Harmonics(points, values.T)

    def with_rows(self, rows: Int[np.ndarray, " rows"], other: "Harmonics") -> "Harmonics":
        """These harmonics, with some observables taken from the `other`."""
        is_taken = np.isin(np.arange(len(self.values)), rows)[:, None]
        return self._replace(values=self.values * ~is_taken).plus(other._replace(values=other.values * is_taken))


class Question:
    """What is asked of a frame.

    Args:
        frame: the junction and its drive.
        only_currents: whether the other observables may be left out.
        only_means: whether the other harmonics may.
        is_beyond_thermal: whether to count only what the leads' own fillings add to the junction's Fermi function.
    """

    def __init__(self, frame: Frame, only_currents: bool, only_means: bool, is_beyond_thermal: bool = False) -> None:
        self.frame, self.only_currents, self.only_means = frame, only_currents, only_means
        self.is_beyond_thermal, targets = is_beyond_thermal, frame.targets
        self.readout, self._constant = targets.readout(np.arange(2 * frame.nambu.sites + 2 * sum(frame.ports)))
        self.is_complex = np.isin(np.arange(self.readout.count), targets.pairing)
        self.carriers = -2 * frame.planned.reference * self.is_complex
        self.is_asked = np.isin(np.arange(self.readout.count), targets.currents)
        self.is_asked |= not frame.nambu.is_point_contact and not only_currents

    def of(self, frame: Frame) -> "Question":
        """The same question for another frame."""
        return Question(frame, self.only_currents, self.only_means, self.is_beyond_thermal)

    def of_mean_currents(self, tolerance: float) -> "Question":
        """The question for those alone, on a frame with all harmonics of the hoppings that matter at this tolerance."""
        frame = self.frame
        if frame.angles.frequencies.size:  # constant biases have one harmonic each
            frame = Frame(frame.junction, frame.tones, frame.operators, tolerance)
        return Question(frame, only_currents=True, only_means=True)

    def is_mean(self, points: Points) -> Bool[np.ndarray, "observables points"]:
        """Which harmonics of each observable have the frequency 0."""
        lattice = self.frame.lattice
        rounding = SAME * (lattice.basis @ np.abs(coordinates(points)) + self.frame.nambu.unit)
        return np.abs(lattice.frequencies(points) - self.carriers[:, None]) <= rounding

    def means(self, harmonics: Harmonics) -> Complex[AnyArray, " observables"]:
        """The means over time."""
        return (harmonics.values * self.is_mean(harmonics.points)).sum(axis=1)

    def size(self, values: Complex[AnyArray, "... observables points"]) -> Float[AnyArray, "..."]:
        """The most that these harmonics add to an observable at any time, in the units of the tolerance."""
        return (namespace(values).abs(values).sum(axis=-1) / self.frame.targets.scales).max(axis=-1)

    def background(self) -> Harmonics:
        """What no scattering state brings: the 1/2 of completeness, the dark levels, and a point contact's limit."""
        frame, (dark, weights) = self.frame, self.frame.dark_levels
        if self.is_beyond_thermal:
            return Harmonics(ORIGIN, np.zeros((self.readout.count, 1), complex))
        levels = np.pad(dark, [(0, 2 * sum(frame.ports)), (0, 0)])
        moments = self._constant + self.readout.of_gram(levels * weights @ dagger(levels) / 2)
        at_rest = Factors(frame.driven.columns().at_rest, frame.numbers)
        harmonics = Harmonics(ORIGIN, self.readout.observables(moments[None], at_rest).T + 0j)
        if not frame.nambu.is_point_contact:
            return harmonics
        density, transmission = frame.contact_limits
        return harmonics._replace(values=density * harmonics.values).plus(self._ohmic(transmission))

    def _ohmic(self, transmission: Any) -> Harmonics:
        """The current D U(t) / π of a point contact, which comes from infinitely deep states.

        The electrons and holes of a normal lead end at different energies, so that its constant bias has been counted.
        """
        frame, angles = self.frame, self.frame.motion.angles
        across = np.array([1, -1]) * transmission / np.pi
        swings = -1j * angles.frequencies * (angles.amplitudes @ frame.of_leads @ across)
        points, places = np.unique(frame.lattice.step(np.append(0, frame.angles.frequencies)), return_inverse=True)
        terms = namespace(swings, across).append((frame.motion.offsets * frame.is_paired) @ across, swings)
        signs = np.equal.outer(range(self.readout.count), frame.targets.currents) @ [1, -1]
        return Harmonics(points, signs[:, None] * add_at(np.zeros(len(points), complex), places, terms))


class Reader:
    """Answers a question for the states on one window.

    Attributes:
        points: the harmonics that it gives.
        shape: of the grid over both periods, which is fine enough to keep those free of aliases.
    """

    def __init__(self, question: Question, sidebands: Any) -> None:
        self.question, frame, readout = question, question.frame, question.readout
        entries = Entries(*(field[question.is_asked[readout.entries.row]] for field in readout.entries))
        moments, moment = np.unique(entries.column, return_inverse=True)
        left, right, self._signs = readout.left[:, moments], readout.right[:, moments], readout.signs[moments]
        amplitudes, places = np.unique([left, right], return_inverse=True)
        self._left, self._right = places.reshape(2, *left.shape)

        offsets = np.concatenate([frame.planned.potentials, frame.port_offsets, frame.port_offsets])
        rates = frame.rates[entries.drive] + (offsets[left[0]] - offsets[right[0]])[moment]
        shifts, is_periodic = frame.lattice.locate(question.carriers[entries.row] - rates, frame.nambu.unit)
        harmonics, _, is_kept = frame.harmonics
        kinds = set(zip(entries.drive[is_periodic], shifts[is_periodic]))
        of_factors = np.concatenate([[0], *(harmonics[is_kept[factor]] + shift for factor, shift in kinds)])
        of_ports = [contact.points[:, None] + contact.bath.shifts for contact in sidebands.contacts]
        widths = np.ptp(coordinates(np.concatenate([sidebands.window, *(own.ravel() for own in of_ports)])), axis=1)
        widths += np.abs(coordinates(of_factors)).max(axis=1)

        self.points = box(widths)
        self._is_kept = np.ones((readout.count, len(self.points)), bool)
        if question.only_means:
            is_mean = question.is_mean(self.points) & question.is_asked[:, None]
            self.points, self._is_kept = self.points[is_mean.any(axis=0)], is_mean[:, is_mean.any(axis=0)]
        free_of_aliases = widths + np.abs(coordinates(self.points)).max(axis=1, initial=0) + 1
        self.shape = tuple(scipy.fft.next_fast_len(int(size)) for size in free_of_aliases)
        # The means of constant bilinears are the same sums over the sidebands, by Parseval's theorem.
        self._is_static = not self.points.any() and not of_factors.any()
        sizes = frame.sizes(entries) * is_periodic * (np.prod(self.shape) if self._is_static else 1)
        self._factors = sizes[:, None] * frame.factors(self.shape, frame.motion.angles)[entries.drive]
        self._factors = self._factors * frame.waves(shifts, self.shape)
        self._moment, self._rows = moment, entries.row
        self._sum = scipy.sparse.csr_array(
            (np.ones(len(moment)), (entries.row, np.arange(len(moment)))), (readout.count, len(moment))
        )

        # Where each amplitude has its sidebands in the list of center, contacts and fields, and on the grid.
        size, start, sources = len(frame.planned.potentials), 0, list[tuple[np.ndarray, Points]]()
        for points in [np.repeat(sidebands.window[:, None], size, axis=1), *of_ports, *of_ports]:
            places = start + np.arange(points.size).reshape(points.shape)
            sources += zip(places.T, points.T)
            start += points.size
        self._sources = np.full((len(amplitudes), int(np.prod(self.shape))), start)
        for own, amplitude in zip(self._sources, amplitudes):
            own[self._on_grid(sources[amplitude][1])] = sources[amplitude][0]

    @property
    def numbers(self) -> int:
        """About as many numbers as one state takes on the grid."""
        return 2 * self._sources.size

    def _on_grid(self, points: Points) -> Int[np.ndarray, " points"]:
        return np.ravel_multi_index(tuple(coordinates(points)), self.shape, mode="wrap")

    def __call__(
        self,
        center: Complex[AnyArray, "nodes window size columns"],
        contacts: list[Any],
        fields: list[Any],
        weights: Float[AnyArray, "nodes columns"],
    ) -> Complex[AnyArray, "nodes observables points"]:
        """The harmonics of states with these weights, each together with its particle-hole partner."""
        xp, (nodes, *_, columns) = namespace(center), center.shape
        fft = scipy.fft if xp is np else xp.fft
        listed = [part.reshape(nodes, part.shape[1] * part.shape[2], columns) for part in (center, *contacts, *fields)]
        grid = xp.take(xp.concatenate([*listed, np.zeros((nodes, 1, columns))], axis=1), self._sources, axis=1)
        if not self._is_static and columns:
            grid = fft.fft2(grid.reshape(*grid.shape[:2], *self.shape, columns), axes=(2, 3)).reshape(grid.shape)
        weighted, pairs = grid.conj() * weights[:, None, None], (self._left.ravel(), self._right.ravel())
        if is_traced(grid):
            products = (grid[:, pairs[0]] * weighted[:, pairs[1]]).sum(axis=-1).swapaxes(0, 1)
        else:  # a loop spares NumPy the copies
            products = np.array([np.einsum("ngc,ngc->ng", grid[:, i], weighted[:, j]) for i, j in zip(*pairs)])
        own, partners = products.reshape(*self._left.shape, nodes, -1)
        moments = (own - self._signs[:, None, None] * partners) / 2
        terms = (moments[self._moment] * self._factors[:, None]).reshape(len(self._moment), -1)
        values = (
            self._sum @ terms
            if xp is np
            else add_at(np.zeros((self._sum.shape[0], terms.shape[1]), complex), self._rows, terms)
        )
        values = xp.where(self.question.is_complex[:, None], values, values.real)
        harmonics = fft.ifft2(values.reshape(-1, nodes, *self.shape)).reshape(len(values), nodes, -1)
        return harmonics[..., self._on_grid(self.points)].swapaxes(0, 1) * self._is_kept
