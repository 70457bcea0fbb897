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

_LOW = 1e-3  # of the energy scale: D would lose its digits on a lower level, which is lifted, and put back through Σ
_AT_ONCE = 2**22  # numbers in the factors of a batch of energies


class Resolvent:
    """𝒢(z) less the poles u u† / (z - E) of the bound states `levels`. Its n rows are the center and the fields."""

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
        values = np.empty((len(z), self.size, self.size), complex)
        for some, left, right in self._factors(z):
            poles = self._poles(1 / (z[some, None] - self._energies), 1 / (z[some, None] - self._levels))
            values[some] = poles + self._from_eigenbasis(left) @ dagger(self._from_eigenbasis(dagger(right)))
        return values

    def summed(self, z: Complex[np.ndarray, " k"], weights: Float[np.ndarray, " k"]) -> Complex[np.ndarray, "n n"]:
        """Σ weight · 𝒢(z), without forming its terms."""
        total = np.zeros((len(self._energies) + len(self.system.contacts),) * 2, complex)
        for some, left, right in self._factors(z):
            total += np.tensordot(left * weights[some, None, None], right, ((0, 2), (0, 1)))
        total = dagger(self._from_eigenbasis(dagger(self._from_eigenbasis(total))))
        return total + self._poles(
            *(weights @ (1 / (z[:, None] - energies)) for energies in (self._energies, self._levels))
        )

    def _self_energy(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k ports_and_low ports_and_low"]:
        """Σ on the ports, and then the shift that puts the lifted levels back."""
        ports, count = len(self.system.contacts), len(self._contacts)
        sigma = np.tile(-self.system.nambu.unit * np.eye(count, dtype=complex), (len(z), 1, 1))
        sigma[:, :ports, :ports] = self.system.self_energy(z)
        return sigma

    def _factors(self, z: Complex[np.ndarray, " k"]) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """[D V†; 1] T and [V D, 1], for one batch of energies after another."""
        contacts, ports = self._contacts, len(self.system.contacts)
        batch = max(1, _AT_ONCE // (self.size * max(len(contacts), 1)))
        for some in (slice(start, start + batch) for start in range(0, len(z), batch)):
            sigma, free = self._self_energy(z[some]), 1 / (z[some, None, None] - self._energies)
            fields = np.broadcast_to(np.eye(len(contacts), ports), (len(sigma), len(contacts), ports))
            left = dagger(np.concatenate([contacts * free.conj(), fields], axis=2))
            right = np.concatenate([contacts * free, fields], axis=2)
            closed = right[..., : contacts.shape[1]] @ dagger(contacts)
            yield some, left @ np.linalg.solve(np.eye(len(contacts)) - sigma @ closed, sigma), right

    def _from_eigenbasis(
        self, columns: Complex[np.ndarray, "... levels_M columns"]
    ) -> Complex[np.ndarray, "... n columns"]:
        """Takes columns from (closed levels, the continua's fields) to (center, the whole leads' fields)."""
        levels, fields = np.split(columns, [len(self._energies)], axis=-2)
        lifted = self._basis @ levels
        lifted[..., self.system.center :, :] += fields
        return lifted

    def _poles(
        self, closed: Complex[np.ndarray, "... size"], bound: Complex[np.ndarray, "... bound"]
    ) -> Complex[np.ndarray, "... n n"]:
        """Σ strength · u u† over the closed levels, less the same over the bound states."""
        vectors, strengths = np.hstack([self._basis, self._bound]), np.concatenate([closed, -bound], axis=-1)
        return vectors * strengths[..., None, :] @ dagger(vectors)
