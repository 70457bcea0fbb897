"""The waves inside a lead at one energy: propagating ones for scattering, and decaying ones for bound states."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg.arrays import dagger
from jaxbdg.stationary import surface
from jaxbdg.stationary.reservoir import Reservoir
from jaxbdg.system.nambu import PeriodicLead, WideLead, charges


class Waves(NamedTuple):
    """Outgoing amplitudes are reflect @ a + radiate @ b, for incoming ones a and the amplitude b on the contact."""

    reflect: Complex[np.ndarray, "out in"]
    source: Complex[np.ndarray, "m in"]  # the field on the contact, were the center held at 0
    radiate: Complex[np.ndarray, "out m"]
    incoming: tuple[str, ...]
    outgoing: tuple[str, ...]


def incoming_and_outgoing(reservoir: Reservoir, energy: float) -> Waves:
    lead, size = reservoir.lead, len(reservoir.lead.contact)
    if not reservoir.spectrum.holds(np.array([energy]))[0]:
        return Waves(np.zeros((0, 0)), np.zeros((size, 0)), np.zeros((0, size)), (), ())
    if isinstance(lead, WideLead):
        sigma = surface.self_energy(lead, np.array([energy + 0j]))[0]
        rates, vectors = np.linalg.eigh(1j * (sigma - dagger(sigma)))
        root = (vectors * np.sqrt(np.maximum(rates, 0))) @ dagger(vectors)  # its columns are the lead's own waves
        return Waves(np.eye(size), root, -1j * root, _kinds(root), _kinds(root))

    factors, waves, speeds = _propagating(lead, energy)
    inward, outward = speeds < 0, speeds > 0
    green = surface.surface_green(lead, np.array([energy + 0j]))[0]
    # A wave from infinity would have this amplitude on the missing cell -1. Outgoing waves cancel it.
    scattered = -green @ dagger(lead.hopping) @ (waves / factors)[:, inward]
    first = np.hstack([scattered, green @ lead.coupling])
    second = green @ dagger(lead.hopping) @ first
    # The current between an outgoing wave and any solution picks out that wave's amplitude.
    bras = dagger(waves[:, outward])
    amplitudes = 1j * (
        bras @ lead.hopping @ second - factors[outward, None].conj() * bras @ dagger(lead.hopping) @ first
    )
    reflect, radiate = np.split(amplitudes, [inward.sum()], axis=1)
    source = dagger(lead.coupling) @ (waves[:, inward] + scattered)
    return Waves(reflect, source, radiate, _kinds(waves[:, inward]), _kinds(waves[:, outward]))


def _kinds(waves: np.ndarray) -> tuple[str, ...]:
    return tuple("electron" if charge > 0 else "hole" for charge in charges(len(waves)) @ np.abs(waves) ** 2)


def _propagating(lead: PeriodicLead, energy: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factors exp(ik), the waves scaled to unit current, and their outward speeds."""
    alpha, beta = scipy.linalg.eigvals(*surface.transfer_pencil(lead, energy), homogeneous_eigvals=True)
    on_circle = np.abs(np.abs(alpha) - np.abs(beta)) < 1e-7 * np.abs(beta)
    left = list(alpha[on_circle] / beta[on_circle])
    found = []
    while left:
        cluster = [one for one in left if abs(one - left[0]) < 1e-9]
        left = [one for one in left if abs(one - cluster[0]) >= 1e-9]
        factor = np.exp(1j * np.angle(np.mean(cluster)))
        forward = factor * lead.hopping
        levels, vectors = np.linalg.eigh(lead.onsite + forward + dagger(forward))
        basis = vectors[:, np.argsort(np.abs(levels - energy))[: len(cluster)]]
        speeds, turn = np.linalg.eigh(dagger(basis) @ (1j * (forward - dagger(forward))) @ basis)
        for way in (-1, 1):  # among waves that move the same way, separate electrons from holes
            waves = (basis @ turn / np.sqrt(np.abs(speeds)))[:, way * speeds > 0]
            waves = waves @ np.linalg.eigh(-dagger(waves) * charges(len(waves)) @ waves)[1]
            found += [(factor, wave, way) for wave in waves.T]
    factors, waves, ways = map(np.array, zip(*found))
    return factors, waves.T, ways


def tail(lead: PeriodicLead, energy: float, contact: np.ndarray, field: np.ndarray, cells: int) -> np.ndarray:
    """The decaying wave that a bound state's amplitude on the contact excites, and that acts back with its field."""
    size = len(lead.onsite)
    waves, s, t = surface.decaying_waves(lead, energy + 1j * surface.infinitesimal(lead))
    first, second = waves[:size], waves[size:]
    equations = np.vstack(
        [(energy * np.eye(size) - lead.onsite) @ first - lead.hopping @ second, dagger(lead.coupling) @ first]
    )
    amplitudes = scipy.linalg.lstsq(equations, np.concatenate([lead.coupling @ contact, field]), cond=1e-10)[0]
    advance, found = np.linalg.solve(t, s), []
    for _ in range(cells):
        found.append(first @ amplitudes)
        amplitudes = advance @ amplitudes
    return np.array(found)
