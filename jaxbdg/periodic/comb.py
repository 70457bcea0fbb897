"""The scattering states that come in at the energies E + ω_k, for the teeth k of a comb. One solve serves them all."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg.periodic.lattice import Points, coordinates
from jaxbdg.periodic.readout import Question, Reader
from jaxbdg.periodic.sidebands import Sidebands
from jaxbdg.stationary.open_system import polarisation

_DEEP = 30  # the states of a point contact do not fade, so their weights count only down to so many gaps
_AT_ONCE = 2**20  # numbers in the amplitudes of a batch of energies


class Integrand(NamedTuple):
    """Densities in E, at some nodes. With a leading axis less, their integrals."""

    harmonics: Complex[np.ndarray, "nodes observables points"]
    spectral: Float[np.ndarray, "nodes sites"]  # by the sum rule, it adds up to 1 on each
    response: Complex[np.ndarray, "nodes 1"]  # probe† G probe, whose poles betray resonances that no state shows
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
        self.reader = Reader(question, self.sidebands)
        shape = len(window), len(self.frame.potentials)
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
        self.probe = phases * np.isin(window, probed)[:, None]
        self._strength = max(1, self.frame.system.broadening / self.frame.nambu.unit)  # from densities to currents
        # A wave that the rim turns back undoes its reflections, each of which has moved two charges.
        self._charges = 2 + np.ptp(coordinates(window)[0]) * bool(self.frame.josephson.size)

    def __call__(self, energies: Float[np.ndarray, " nodes"]) -> Integrand:
        columns = 1 + len(self.teeth) * len(self.frame.port_offsets)
        batch = max(1, _AT_ONCE // (columns * (self.probe.size + self.reader.numbers)))
        parts = [self._evaluate(energies[start : start + batch]) for start in range(0, len(energies), batch)]
        return Integrand(*map(np.concatenate, zip(*parts)))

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

    def _evaluate(self, energies: np.ndarray) -> Integrand:
        sidebands, nodes = self.sidebands, len(energies)
        sigmas = sidebands.self_energies(energies)
        waves = self.incoming(energies, sigmas)
        weights = np.hstack([np.zeros((nodes, 0)), *(one.weights for one in waves)])
        sources = np.zeros((nodes, *self.probe.shape, weights.shape[1] + 1), complex)
        sources[..., -1], pushes, first = self.probe, [], 0
        for contact, (places, fields, _) in zip(sidebands.contacts, waves):
            push = np.zeros((len(contact.points), len(contact.bath.ports), nodes, len(places)), complex)
            push[places, :, :, np.arange(len(places))] = fields.T
            own, first = slice(first, first + len(places)), first + len(places)
            pushed = contact.adjoint @ push.reshape(contact.matrix.shape[0], -1)
            pushed = pushed.reshape(len(sidebands.window), len(self.frame.active), nodes, len(places))
            sources[:, :, self.frame.active, own] = np.moveaxis(pushed, 2, 0)
            pushes.append((own, np.moveaxis(push, 2, 0)))
        solved = sidebands.solve(energies, sigmas, sources)
        contacts = sidebands.on_contacts(solved[..., :-1])
        fields = [sigma @ contact for sigma, contact in zip(sigmas, contacts)]
        for field, (own, push) in zip(fields, pushes):
            field[..., own] += push
        response = np.tensordot(solved[..., -1], self.probe.conj(), 2) * self.fading(energies)
        return self.read(energies, solved[..., :-1], contacts, fields, weights)._replace(response=response[:, None])

    def read(
        self, energies: np.ndarray, center: np.ndarray, contacts: list, fields: list, weights: np.ndarray
    ) -> Integrand:
        nodes, squares = len(energies), _squared(center)
        scale = (
            self._strength * (np.ones(nodes) if self.frame.nambu.inertia else self.fading(energies / _DEEP))[:, None]
        )
        return Integrand(
            self.reader(center, contacts, fields, weights),
            squares.sum(axis=1).reshape(nodes, 2, -1).sum(axis=1) * self.frame.nambu.inertia,
            np.zeros((nodes, 1)),
            squares.sum(axis=2) * scale * self._charges,
            np.hstack([np.zeros((nodes, 0)), *(_squared(one).sum(axis=2) for one in contacts)]) * scale,
        )

    def fading(self, energies: np.ndarray) -> np.ndarray:
        """Keeps integrals finite that serve only to steer."""
        return 1 / (1 + (energies / self.frame.system.reach) ** 2)

    def spread_of_probe(self, energies: np.ndarray) -> Float[np.ndarray, " window"]:
        """The weight on each sideband that a narrow resonance at one of these energies might have."""
        sources = np.broadcast_to(self.probe[..., None], (len(energies), *self.probe.shape, 1))
        squares = _squared(self.sidebands.solve(energies, self.sidebands.self_energies(energies), sources)).sum(axis=2)
        return (squares / squares.sum(axis=1, keepdims=True)).max(axis=0)


def _squared(amplitudes: np.ndarray) -> np.ndarray:
    """Summed over the columns."""
    return (amplitudes.real**2 + amplitudes.imag**2).sum(axis=-1)
