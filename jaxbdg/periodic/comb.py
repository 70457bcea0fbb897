"""The scattering states that come in at the energies E + ω_k, for the teeth k of a comb. One solve serves them all."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg.periodic.lattice import Points, coordinates
from jaxbdg.periodic.readout import Question, Reader
from jaxbdg.periodic.sidebands import Sidebands
from jaxbdg.stationary.open_system import polarisation

_DEEP = 30  # the states of a point contact do not fade, so their weights count only down to so many gaps
_INFINITE = 1e14  # in gaps
_PROBES = 3  # random vectors, of which one alone would too often be orthogonal to a level
_AT_ONCE = 2**20  # numbers in the amplitudes of a batch of energies


class Integrand(NamedTuple):
    """Densities in E, at some nodes. With a leading axis less, their integrals."""

    harmonics: Complex[np.ndarray, "nodes observables points"]
    spectral: Float[np.ndarray, "nodes sites"]  # by the sum rule, it adds up to 1 on each
    response: Complex[np.ndarray, "nodes probes"]  # probe† G probe, whose poles betray resonances that no state shows
    on_window: Float[np.ndarray, "nodes window"]  # the weight of the states, in the units of the tolerance
    on_baths: Float[np.ndarray, "nodes points"]  # the same on the sidebands of one bath after another


class Incoming(NamedTuple):
    """The waves from one bath, one a column."""

    places: np.ndarray  # among its sidebands
    fields: Complex[np.ndarray, "nodes m columns"]
    weights: Float[np.ndarray, "nodes columns"]  # the occupation of each less that of its partner


class Comb:
    """Only waves below the Fermi level of their own lead are taken. Each stands for its particle-hole partner too."""

    def __init__(self, question: Question, window: Points, teeth: Points, probed: Points) -> None:
        self.question, self.frame, self.teeth = question, question.frame, teeth
        self.sidebands = Sidebands(self.frame, window)
        self.shape = len(window), len(self.frame.potentials)
        self._rng = np.random.default_rng(0)
        self._probes = self._phases(*self.shape, _PROBES) * np.isin(window, probed)[:, None, None]
        self._strength = max(1, self.frame.system.broadening / self.frame.nambu.unit)  # from densities to currents
        # A wave that the rim turns back undoes its reflections, each of which has moved two charges.
        self._charges = 2 + np.ptp(coordinates(window)[0]) * bool(self.frame.josephson.size)

    @functools.cached_property
    def reader(self) -> Reader:
        return Reader(self.question, self.sidebands)

    def __call__(self, energies: Float[np.ndarray, " nodes"]) -> Integrand:
        columns = _PROBES + len(self.teeth) * len(self.frame.port_offsets)
        batch = max(1, _AT_ONCE // (columns * (self._probes[..., 0].size + self.reader.numbers)))
        parts = [self._evaluate(energies[start : start + batch]) for start in range(0, len(energies), batch)]
        found = Integrand(*map(np.concatenate, zip(*parts)))
        return found._replace(harmonics=found.harmonics - self._at_infinity)

    @functools.cached_property
    def _at_infinity(self) -> np.ndarray | float:
        """Deep electrons and holes cancel up to what the window cuts off, which in a point contact never fades."""
        if not self.frame.nambu.is_point_contact or len(self.teeth) > 1:
            return 0.0
        return self._evaluate(np.array([-_INFINITE * self.frame.system.reach])).harmonics

    def survey(self, energies: Float[np.ndarray, " nodes"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rough values of `on_window` and `on_baths`, and the weights that a narrow resonance might have instead.

        A few random mixtures of the waves stand in for all of them.
        """
        sigmas = self.sidebands.self_energies(energies)
        pushes = self._pushes(self.incoming(energies, sigmas))
        mixtures = self._phases(pushes[0].shape[-1], _PROBES) / np.sqrt(_PROBES)
        center, probed = self._solve(energies, sigmas, [push @ mixtures for push in pushes])
        spread = _squared(probed).sum(axis=2)
        on_window, on_baths = self._weights(energies, _squared(center), self.sidebands.on_contacts(center))
        return on_window, on_baths, spread / (spread.sum(axis=1, keepdims=True) + np.finfo(float).tiny)

    def _phases(self, *shape: int) -> np.ndarray:
        return np.exp(2j * np.pi * self._rng.random(shape))

    def incoming(self, energies: np.ndarray, sigmas: list[np.ndarray]) -> list[Incoming]:
        found = []
        for (bath, points, own, *_), sigma in zip(self.sidebands.contacts, sigmas):
            places = np.flatnonzero(np.isin(points, self.teeth))
            own = energies[:, None] + own[places]
            channels = bath.channels(own, sigma[:, places]) * (own < 0)[..., None, None]
            tooth, channel = np.nonzero(channels.any(axis=(0, 2)))
            weights = polarisation(own[:, tooth] - bath.filling.mu, bath.filling.temperature)
            found.append(Incoming(places[tooth], np.moveaxis(channels[:, tooth, :, channel], 0, -1), weights))
        return found

    def _pushes(self, waves: list[Incoming]) -> list[Complex[np.ndarray, "nodes points m columns"]]:
        """The fields of all waves on each bath."""
        pushes, first, count = [], 0, sum(len(one.places) for one in waves)
        for contact, (places, fields, _) in zip(self.sidebands.contacts, waves):
            push = np.zeros((len(fields), len(contact.points), fields.shape[1], count), complex)
            push[:, places, :, first + np.arange(len(places))] = np.moveaxis(fields, -1, 0)
            pushes.append(push)
            first += len(places)
        return pushes

    def _solve(self, energies: np.ndarray, sigmas: list[np.ndarray], pushes: list[np.ndarray]) -> list[np.ndarray]:
        """The states on the center, and the responses to the probes."""
        sources = np.zeros((len(energies), *self.shape, pushes[0].shape[-1] + _PROBES), complex)
        sources[:, :, self.frame.active, :-_PROBES] = self.sidebands.from_contacts(pushes)
        sources[..., -_PROBES:] = self._probes
        return np.split(self.sidebands.solve(energies, sigmas, sources), [-_PROBES], axis=-1)

    def _evaluate(self, energies: np.ndarray) -> Integrand:
        sigmas = self.sidebands.self_energies(energies)
        waves = self.incoming(energies, sigmas)
        pushes, weights = self._pushes(waves), np.hstack([one.weights for one in waves])
        center, probed = self._solve(energies, sigmas, pushes)
        contacts = self.sidebands.on_contacts(center)
        fields = [sigma @ contact + push for sigma, contact, push in zip(sigmas, contacts, pushes)]
        response = (probed * self._probes.conj()).sum(axis=(1, 2)) * self._fading(energies)
        return self.read(energies, center, contacts, fields, weights)._replace(response=response)

    def read(
        self, energies: np.ndarray, center: np.ndarray, contacts: list, fields: list, weights: np.ndarray
    ) -> Integrand:
        """For states with these polarisations."""
        nodes, squares = len(energies), _squared(center)
        spectral = squares.sum(axis=1).reshape(nodes, 2, -1).sum(axis=1) * self.frame.nambu.inertia
        harmonics = self.reader(center, contacts, fields, weights)
        return Integrand(harmonics, spectral, np.zeros((nodes, _PROBES)), *self._weights(energies, squares, contacts))

    def _weights(self, energies: np.ndarray, squares: np.ndarray, contacts: list) -> tuple[np.ndarray, np.ndarray]:
        scale = self._strength * (1 if not self.frame.nambu.is_point_contact else self._fading(energies / _DEEP))
        on_baths = np.hstack([_squared(one).sum(axis=2) for one in contacts])
        return squares.sum(axis=2) * scale * self._charges, on_baths * scale

    def _fading(self, energies: np.ndarray) -> Float[np.ndarray, "nodes 1"]:
        """Keeps integrals finite that serve only to steer."""
        return 1 / (1 + (energies[:, None] / self.frame.system.reach) ** 2)


def _squared(amplitudes: np.ndarray) -> np.ndarray:
    """Summed over the columns."""
    return (amplitudes.real**2 + amplitudes.imag**2).sum(axis=-1)
