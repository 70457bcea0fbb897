"""The resolvent on the center and the leads' fields, at energies well off the real axis.

    𝒢(z) = [[G, G V†Σ], [Σ V G, Σ + Σ V G V†Σ]].

In the eigenbasis of the closed center, D = 1 / (z - H) is diagonal and the leads add a term of low rank:

    𝒢 = [[D, 0], [0, 0]] + [D V†; 1] T [V D, 1],      T = (1 - Σ V D V†)⁻¹ Σ.

So an energy costs a solve on the contacts, whatever the size of the center.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg.stationary.open_system import OpenSystem, States

_LOW = (
    1e-3  # of the energy scale: D would lose its digits on a lower level, which is lifted and then put back through Σ
)
_AT_ONCE = 2**22  # numbers in the factors of a batch of energies


class Resolvent:
    """Less the poles of the bound states `levels`."""

    overlaps = 0  # with levels, whose rows and columns would follow the center's

    def __init__(self, system: OpenSystem, levels: States) -> None:
        self.system, self.size = system, system.center + len(system.contacts)
        energies, vectors = system.closed_levels
        is_low = np.abs(energies) < _LOW * system.nambu.unit
        self._energies = energies + system.nambu.unit * is_low
        self._contacts = np.vstack([system.on_contacts, np.equal.outer(np.flatnonzero(is_low), range(len(is_low)))])
        self._basis = np.vstack([vectors[: system.center], system.end_couplings @ vectors])
        self._levels = levels.energies
        self._bound = np.hstack([levels.amplitudes[:, : system.center], system.full_fields(levels)]).T

    def __call__(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k n n"]:
        found = np.empty((len(z), self.size, self.size), complex)
        for part, left, right in self._factors(z):
            poles = self._poles(1 / (z[part, None] - self._energies), 1 / (z[part, None] - self._levels))
            found[part] = poles + self._from_eigenbasis(left) @ dagger(self._from_eigenbasis(dagger(right)))
        return found

    def summed(self, z: Complex[np.ndarray, " k"], weights: Float[np.ndarray, " k"]) -> Complex[np.ndarray, "n n"]:
        """Σ weight · 𝒢(z), without forming its terms."""
        total = np.zeros((len(self._energies) + len(self.system.contacts),) * 2, complex)
        for part, left, right in self._factors(z):
            total += np.tensordot(left * weights[part, None, None], right, ((0, 2), (0, 1)))
        total = dagger(self._from_eigenbasis(dagger(self._from_eigenbasis(total))))
        return total + self._poles(*(weights @ (1 / (z[:, None] - one)) for one in (self._energies, self._levels)))

    def closed(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k M+low M+low"]:
        """V D V†, on the contacts and then on the lifted levels."""
        return np.array([self._contacts / (one - self._energies) @ dagger(self._contacts) for one in z])

    def self_energy(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k M+low M+low"]:
        ports, count = len(self.system.contacts), len(self._contacts)
        sigma = np.tile(-self.system.nambu.unit * np.eye(count, dtype=complex), (len(z), 1, 1))
        sigma[:, :ports, :ports] = self.system.self_energy(z)
        return sigma

    def _factors(self, z: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """[D V†; 1] T and [V D, 1], for one batch of energies after another."""
        contacts, ports = self._contacts, len(self.system.contacts)
        batch = max(1, _AT_ONCE // (self.size * max(len(contacts), 1)))
        for part in (slice(start, start + batch) for start in range(0, len(z), batch)):
            sigma, free = self.self_energy(z[part]), 1 / (z[part, None, None] - self._energies)
            fields = np.broadcast_to(np.eye(len(contacts), ports), (len(sigma), len(contacts), ports))
            left = dagger(np.concatenate([contacts * free.conj(), fields], axis=2))
            right = np.concatenate([contacts * free, fields], axis=2)
            closed = right[..., : contacts.shape[1]] @ dagger(contacts)
            yield part, left @ np.linalg.solve(np.eye(len(contacts)) - sigma @ closed, sigma), right

    def _from_eigenbasis(self, columns: np.ndarray) -> np.ndarray:
        levels, fields = np.split(columns, [len(self._energies)], axis=-2)
        found = self._basis @ levels
        found[..., self.system.center :, :] += fields
        return found

    def _poles(self, closed: np.ndarray, bound: np.ndarray) -> np.ndarray:
        vectors, strengths = np.hstack([self._basis, self._bound]), np.concatenate([closed, -bound], axis=-1)
        return vectors * strengths[..., None, :] @ dagger(vectors)
