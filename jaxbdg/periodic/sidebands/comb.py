"""The scattering states that come in at the energies E + ω_k, for the teeth k of a comb. One solve serves them all.

A wave that comes in with the field a has the amplitudes x = G V† a on the center, and leaves the fields y = Σ V x + a
on the ports. The observables are read from those, with the weight f(E) - f(-E). All of this serves plain and traced
frames alike.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, constant, is_traced, namespace, scattered
from jaxbdg.periodic.lattice import Points, coordinates
from jaxbdg.periodic.sidebands.readout import Question, Reader
from jaxbdg.stationary.open_system import polarisation

_DEEP = 30  # the states of a point contact do not fade, so their weights count only down to so many gaps
_INFINITE = 1e14  # in gaps
_PROBES = 3  # random vectors, of which one alone would too often be orthogonal to a level
_AT_ONCE = 2**20  # numbers in the amplitudes of a batch of energies on the host


class Integrand(NamedTuple):
    """Densities in E, at some nodes. With a leading axis less, their integrals."""

    harmonics: Any  # (nodes, observables, points)
    spectral: Any  # (nodes, sites). By the sum rule, it adds up to 1 on each.
    response: Any  # (nodes, probes): probe† G probe, whose poles betray resonances that no state shows
    on_window: Any  # (nodes, window): the weight of the states, in the units of the tolerance
    on_baths: Any  # (nodes, points): the same on the sidebands of one bath after another


class Incoming(NamedTuple):
    """The waves from one bath, one a column."""

    places: Int[np.ndarray, " columns"]  # among its sidebands
    fields: Complex[AnyArray, "nodes m columns"]
    weights: Float[AnyArray, "nodes columns"]  # the occupation of each less that of its partner


class Comb:
    """The integrand of a question. Only waves below their own lead's 0 are taken, each also for its partner.

    Args:
        question: what is asked of which frame.
        sidebands: the solver on a window, a `BandedSidebands` or a `BlockSidebands`.
        teeth: the sidebands on which waves come in.
        probed: those on which resonances are looked for.
    """

    def __init__(self, question: Question, sidebands: Any, teeth: Points, probed: Points) -> None:
        self.question, self.frame, self.sidebands, self.teeth = question, question.frame, sidebands, teeth
        self.shape = len(sidebands.window), 2 * self.frame.nambu.sites
        self._rng = np.random.default_rng(0)
        self._probes = self._phases(*self.shape, _PROBES) * np.isin(sidebands.window, probed)[:, None, None]
        self._strength = max(1, self.frame.system.broadening / self.frame.nambu.unit)  # from densities to currents
        # A wave that the rim turns back undoes its reflections, each of which has moved two charges.
        self._charges = 2 + np.ptp(coordinates(sidebands.window)[0]) * bool(self.frame.josephson.size)

    @functools.cached_property
    def reader(self) -> Reader:
        return Reader(self.question, self.sidebands)

    @property
    def numbers(self) -> int:
        """About as many numbers as the states at one energy hold."""
        return (_PROBES + len(self.teeth) * sum(self.frame.ports)) * (self._probes[..., 0].size + self.reader.numbers)

    def __call__(self, energies: Float[AnyArray, " nodes"]) -> Integrand:
        """The integrand at these energies."""
        xp = namespace(energies)
        # Deep electrons and holes cancel up to what the window cuts off, which in a point contact never fades.
        has_limit = self.frame.nambu.is_point_contact and len(self.teeth) == 1
        energies = xp.append(energies, -_INFINITE * self.frame.system.reach) if has_limit else energies
        batch = len(energies) if is_traced(energies) else max(1, _AT_ONCE // self.numbers)
        parts = [self._evaluate(energies[start : start + batch]) for start in range(0, len(energies), batch)]
        values = Integrand(*map(xp.concatenate, zip(*parts)))
        if has_limit:
            values = Integrand(values.harmonics[:-1] - values.harmonics[-1], *(part[:-1] for part in values[1:]))
        return values

    def response(self, z: Complex[AnyArray, " nodes"]) -> Complex[AnyArray, "nodes probes"]:
        """probe† G(z) probe alone."""
        sources = np.broadcast_to(self._probes, (len(z), *self._probes.shape))
        return (self.sidebands.solve(z, self.sidebands.self_energies(z), sources) * self._probes.conj()).sum(
            axis=(1, 2)
        )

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

    def incoming(self, energies: AnyArray, sigmas: list[Any]) -> list[Incoming]:
        """The waves of each bath on the teeth. At plain energies, channels that are always closed are left out."""
        xp, waves = namespace(energies), []
        for (bath, points, offsets), sigma in zip(self.sidebands.contacts, sigmas):
            places = np.flatnonzero(np.isin(points, self.teeth))
            own = energies[:, None] + offsets[places]
            channels = bath.channels(own, sigma[:, places]) * (own < bath.top)[..., None, None]
            is_used = (
                np.ones((len(places), len(bath.ports)), bool) if is_traced(channels) else channels.any(axis=(0, 2))
            )
            tooth, channel = np.nonzero(is_used)
            weights = polarisation(own[:, tooth] - bath.filling.mu, bath.filling.temperature)
            if self.question.is_beyond_thermal:
                weights = weights - polarisation(own[:, tooth] - bath.top, self.frame.temperature)
            waves.append(Incoming(places[tooth], xp.moveaxis(channels[:, tooth, :, channel], 0, -1), weights))
        return waves

    def _pushes(self, waves: list[Incoming]) -> list[Complex[AnyArray, "nodes points m columns"]]:
        """The fields of all waves on each bath."""
        pushes, first, count = [], 0, sum(len(own.places) for own in waves)
        for contact, (places, fields, _) in zip(self.sidebands.contacts, waves):
            shape, columns = (len(fields), len(contact.points), fields.shape[1], count), first + np.arange(len(places))
            pushes.append(scattered(shape, (slice(None), places, slice(None), columns), fields.transpose(2, 0, 1)))
            first += len(places)
        return pushes

    def _solve(self, energies: AnyArray, sigmas: list[Any], pushes: list[Any]) -> tuple[Any, Any]:
        """The states on the center, and the responses to the probes."""
        probes = np.broadcast_to(self._probes, (len(energies), *self._probes.shape))
        sources = namespace(energies).concatenate([self.sidebands.from_contacts(pushes), probes], axis=-1)
        solved = self.sidebands.solve(energies, sigmas, sources)
        return solved[..., :-_PROBES], solved[..., -_PROBES:]

    def _evaluate(self, energies: AnyArray) -> Integrand:
        """The integrand at one batch of energies."""
        sigmas = self.sidebands.self_energies(energies)
        waves = self.incoming(energies, sigmas)
        pushes, weights = self._pushes(waves), namespace(energies).hstack([own.weights for own in waves])
        center, probed = self._solve(energies, sigmas, pushes)
        contacts = self.sidebands.on_contacts(center)
        fields = [sigma @ contact + push for sigma, contact, push in zip(sigmas, contacts, pushes)]
        response = constant((probed * self._probes.conj()).sum(axis=(1, 2)) * self._fading(energies))
        return self.read(energies, center, contacts, fields, weights)._replace(response=response)

    def read(self, energies: AnyArray, center: Any, contacts: list[Any], fields: list[Any], weights: Any) -> Integrand:
        """The integrand of states with these amplitudes and these weights. What only steers has no derivative."""
        harmonics = self.reader(center, contacts, fields, weights)
        energies, center, contacts = constant((energies, center, contacts))
        nodes, squares = len(energies), _squared(center)
        spectral = squares.sum(axis=1).reshape(nodes, 2, -1).sum(axis=1) * self.frame.nambu.inertia
        return Integrand(
            harmonics, spectral, np.zeros((nodes, _PROBES), complex), *self._weights(energies, squares, contacts)
        )

    def _weights(self, energies: AnyArray, squares: Any, contacts: list[Any]) -> tuple[Any, Any]:
        """`on_window` and `on_baths`, from the squared amplitudes on the center and from the contacts."""
        scale = self._strength * (1 if not self.frame.nambu.is_point_contact else self._fading(energies / _DEEP))
        on_baths = namespace(squares).hstack([_squared(contact).sum(axis=2) for contact in contacts])
        return squares.sum(axis=2) * scale * self._charges, on_baths * scale

    def _fading(self, energies: AnyArray) -> Float[AnyArray, "nodes 1"]:
        """A factor that keeps integrals finite which serve only to steer."""
        return 1 / (1 + (energies[:, None] / self.frame.system.reach) ** 2)


def _squared(amplitudes: Any) -> Any:
    """The squared moduli, summed over the columns."""
    return (amplitudes.real**2 + amplitudes.imag**2).sum(axis=-1)
