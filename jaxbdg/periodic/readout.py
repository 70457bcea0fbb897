"""The harmonics of the observables, from the sidebands of states.

Amplitudes go to an even grid over one period, where observables are read as in a run, and come back as harmonics.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float

from jaxbdg._util.arrays import dagger, distinct
from jaxbdg.drive.entries import Entries, Factors
from jaxbdg.periodic.frame import Frame
from jaxbdg.periodic.lattice import ORIGIN, SAME, Points, box, coordinates
from jaxbdg.periodic.sidebands import Sidebands
from jaxbdg.stationary.contact import IdealContact
from jaxbdg.stationary.open_system import polarisation


class Harmonics(NamedTuple):
    """The observables Σ values · exp(-i (ω_k - carrier) t). Only pair amplitudes have a carrier."""

    points: Points
    values: Complex[np.ndarray, "observables points"]

    def __add__(self, other: "Harmonics") -> "Harmonics":  # type: ignore[override]
        points = np.union1d(self.points, other.points)
        values = np.zeros((len(self.values), len(points)), complex)
        for one in (self, other):
            values[:, np.searchsorted(points, one.points)] += one.values
        return Harmonics(points, values)

    def with_rows(self, rows: np.ndarray, other: "Harmonics") -> "Harmonics":
        """These harmonics, with some observables taken from the `other`."""
        is_taken = np.isin(np.arange(len(self.values)), rows)[:, None]
        return self._replace(values=self.values * ~is_taken) + other._replace(values=other.values * is_taken)


class Question:
    """Which observables are asked for, and whether their harmonics are or only their means."""

    def __init__(self, frame: Frame, only_currents: bool, only_means: bool) -> None:
        self.frame, self.only_means, targets = frame, only_means, frame.targets
        self.readout, self._constant = targets.readout(np.arange(len(frame.potentials) + 2 * len(frame.port_offsets)))
        self.is_complex = np.isin(np.arange(self.readout.count), targets.pairing)
        self.carriers = -2 * frame.reference * self.is_complex
        self.is_asked = np.isin(np.arange(self.readout.count), targets.currents)
        self.is_asked |= not frame.nambu.is_point_contact and not only_currents

    def of_mean_currents(self, tolerance: float) -> "Question":
        """The question for those alone, on a frame with all harmonics of the hoppings that matter at this tolerance."""
        frame = self.frame
        if frame.angles.frequencies.size:  # constant biases have one harmonic each
            frame = Frame(frame.junction, frame.drive, frame.operators, tolerance)
        return Question(frame, only_currents=True, only_means=True)

    def is_mean(self, points: Points) -> Bool[np.ndarray, "observables points"]:
        lattice = self.frame.lattice
        rounding = SAME * (lattice.basis @ np.abs(coordinates(points)) + self.frame.nambu.unit)
        return np.abs(lattice.frequencies(points) - self.carriers[:, None]) <= rounding

    def size(self, values: Complex[np.ndarray, "... observables points"]) -> Float[np.ndarray, "..."]:
        """The most that these harmonics add to an observable at any time, in the units of the tolerance."""
        return (np.abs(values).sum(axis=-1) / self.frame.targets.scales).max(axis=-1)

    def background(self) -> Harmonics:
        """What no scattering state brings: the 1/2 of completeness, the dark levels, and a point contact's limit."""
        frame, dark = self.frame, self.frame.interior.dark
        energies, mixtures = np.linalg.eigh(dagger(dark) @ frame.nambu.hamiltonian @ dark)
        energies[np.abs(energies) < frame.system.resolution] = 0
        levels = np.pad(dark @ mixtures, [(0, 2 * len(frame.port_offsets)), (0, 0)])
        gram = levels * polarisation(energies, frame.nambu.temperature) @ dagger(levels) / 2
        moments, at_rest = self._constant + self.readout.of_gram(gram), Factors(np.ones(len(frame.rates) // 2))
        found = Harmonics(ORIGIN, np.asarray(self.readout.observables(moments[None], at_rest)).T + 0j)
        if not frame.nambu.is_point_contact:
            return found
        contact = IdealContact(frame.nambu)
        return found._replace(values=contact.density * found.values) + self._ohmic(contact.transmission)

    def _ohmic(self, transmission: float) -> Harmonics:
        """The current D U(t) / π of a point contact, which comes from infinitely deep states.

        The electrons and holes of a normal lead end at different energies, so that its constant bias has been counted.
        """
        frame, angles = self.frame, self.frame.angles
        across = np.array([1, -1]) * transmission / np.pi
        swings = -1j * angles.frequencies * (angles.amplitudes @ frame.windings[:, frame.lead_factors] @ across)
        points, places = np.unique(frame.lattice.step(np.append(0, angles.frequencies)), return_inverse=True)
        current = np.zeros(len(points), complex)
        np.add.at(current, places, np.append((frame.offsets * frame.is_paired) @ across, swings))
        values = np.zeros((self.readout.count, len(points)), complex)
        values[frame.targets.currents] = current, -current
        return Harmonics(points, values)


class Waves(NamedTuple):
    """The answer to a question."""

    question: Question
    harmonics: Harmonics
    error: float  # of all that was asked for
    current_error: float  # of the mean currents, which is less if they are small

    def means(self) -> dict[str, Any]:
        """The arguments of `Observables`."""
        points, values = self.harmonics
        return self.question.frame.targets.unpack((values * self.question.is_mean(points)).sum(axis=1))

    def at(self, times: np.ndarray) -> dict[str, Any]:
        frame, (points, values) = self.question.frame, self.harmonics
        found = np.exp(-1j * np.multiply.outer(times, frame.lattice.frequencies(points))) @ values.T
        return frame.targets.unpack(found * np.exp(1j * np.multiply.outer(times, self.question.carriers)))

    def of_currents(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The frequencies from 0 up, and each current's amplitudes of exp(+iωt)."""
        frame, (points, values) = self.question.frame, self.harmonics
        frequencies = -frame.lattice.frequencies(points)
        rounding = SAME * frequencies.max()
        found = np.append(0, distinct(frequencies[frequencies > rounding], rounding))
        is_kept, amplitudes = frequencies >= -rounding, np.zeros((len(found), len(frame.nambu.leads)), complex)
        places = np.searchsorted(found, frequencies[is_kept] + rounding, "right") - 1
        np.add.at(amplitudes, places, values[frame.targets.currents][:, is_kept].T)
        return found, dict(zip(frame.nambu.lead_names, amplitudes.T))


class Reader:
    """Answers a question for the states on one window."""

    def __init__(self, question: Question, sidebands: Sidebands) -> None:
        self.question, frame, readout = question, question.frame, question.readout
        entries = Entries(*(one[question.is_asked[readout.entries.row]] for one in readout.entries))
        moments, moment = np.unique(entries.column, return_inverse=True)
        left, right, self._signs = readout.left[:, moments], readout.right[:, moments], readout.signs[moments]
        self._amplitudes, places = np.unique([left, right], return_inverse=True)
        self._left, self._right = places.reshape(2, *left.shape)

        offsets = np.concatenate([frame.potentials, frame.port_offsets, frame.port_offsets])
        rates = frame.rates[entries.drive] + (offsets[left[0]] - offsets[right[0]])[moment]
        shifts = frame.lattice.step(question.carriers[entries.row] - rates)
        of_factors = (frame.harmonics[factor][0] + shift for factor, shift in set(zip(entries.drive, shifts)))
        of_ports = [one.points[:, None] + one.bath.shifts for one in sidebands.contacts]
        everywhere = np.concatenate([sidebands.window, *(one.ravel() for one in of_ports)])
        widths = np.ptp(coordinates(everywhere), axis=1)
        widths += np.abs(coordinates(np.concatenate([[0], *of_factors]))).max(axis=1)

        self.points = box(widths)
        self._is_kept = np.ones((readout.count, len(self.points)), bool)
        if question.only_means:
            is_mean = question.is_mean(self.points) & question.is_asked[:, None]
            self.points, self._is_kept = self.points[is_mean.any(axis=0)], is_mean[:, is_mean.any(axis=0)]
        free_of_aliases = widths + np.abs(coordinates(self.points)).max(axis=1, initial=0) + 1
        self.shape = tuple(scipy.fft.next_fast_len(int(size)) for size in free_of_aliases)
        self._factors = entries.coefficient[:, None] * frame.factors(self.shape)[entries.drive]
        self._factors *= frame.waves(shifts, self.shape)
        # The means of constant bilinears are the same sums over the sidebands, by Parseval's theorem.
        self._is_static = not self.points.any() and (self._factors == self._factors[:, :1]).all()
        self._moment, self._factors = moment, self._factors * (np.prod(self.shape) if self._is_static else 1)
        shape = readout.count, len(moment)
        self._sum = scipy.sparse.csr_array((np.ones(len(moment)), (entries.row, np.arange(len(moment)))), shape)
        self._of_center, self._of_ports = self._on_grid(sidebands.window), [self._on_grid(one) for one in of_ports]

    @property
    def numbers(self) -> int:
        """That one state takes on the grid."""
        return 2 * len(self._amplitudes) * int(np.prod(self.shape))

    def _on_grid(self, points: Points) -> np.ndarray:
        return np.ravel_multi_index(tuple(coordinates(points)), self.shape, mode="wrap")

    def __call__(
        self,
        center: Complex[np.ndarray, "nodes window size columns"],
        contacts: list[np.ndarray],
        fields: list[np.ndarray],
        weights: Float[np.ndarray, "nodes columns"],
    ) -> Complex[np.ndarray, "nodes observables points"]:
        """For states with these polarisations, each together with its particle-hole partner."""
        frame, (nodes, _, size, columns) = self.question.frame, center.shape
        grid = np.zeros((len(self._amplitudes), nodes, columns, int(np.prod(self.shape))), complex)
        owners = [(k, a) for k, bath in enumerate(frame.baths) for a in range(len(bath.ports))]
        for own, amplitude in zip(grid, self._amplitudes):
            if amplitude < size:
                own[..., self._of_center] = center[:, :, amplitude].swapaxes(1, 2)
            else:
                is_field, port = divmod(amplitude - size, len(owners))
                k, a = owners[port]
                own[..., self._of_ports[k][:, a]] = (fields if is_field else contacts)[k][:, :, a].swapaxes(1, 2)
        if not self._is_static:
            grid = scipy.fft.fft2(grid.reshape(*grid.shape[:3], *self.shape), overwrite_x=True).reshape(grid.shape)
        weighted = grid.conj() * weights[..., None]
        products = [np.einsum("ncg,ncg->ng", grid[i], weighted[j]) for i, j in zip(self._left.flat, self._right.flat)]
        own, partners = np.reshape(products, (*self._left.shape, nodes, -1))
        moments = (own - self._signs[:, None, None] * partners) / 2
        values = self._sum @ (moments[self._moment] * self._factors[:, None]).reshape(len(self._moment), -1)
        values.imag *= self.question.is_complex[:, None]
        harmonics = scipy.fft.ifft2(values.reshape(-1, nodes, *self.shape)).reshape(len(values), nodes, -1)
        return harmonics[..., self._on_grid(self.points)].swapaxes(0, 1) * self._is_kept
