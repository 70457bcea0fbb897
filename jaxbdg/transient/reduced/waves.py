"""Waves G(z) P s on the whole junction, which decay into the leads, and their overlaps.

In a lead such a wave is known from two vectors on the contact: the amplitude b = V ψ + s_y that drives it, and its
field y = Σ(z) b. Since (Σ(z) - Σ(z')) / (z' - z) is the overlap of the lead's own responses, two waves overlap there by

    <ℓ|r> = (y_ℓ† b_r - b_ℓ† y_r) / (z_r - conj(z_ℓ)).

So no lead is ever cut off. A bias on a normal lead shifts the z of its electrons and of its holes.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg.stationary.sparse_green import factorised
from jaxbdg.transient.reduced.ports import Ports

_AT_ONCE = 2**19  # numbers in the self-energies of a batch of energies. It bears only on speed and memory.
_SLOPE_STEP = 1e-4  # of Im z, at which truncation and rounding both leave about 1e-8 of dΣ/dz


class Waves(NamedTuple):
    """Some waves, each along the last axis. The center has d orbitals, the leads M contacts, and there are r ports."""

    center: Complex[np.ndarray, "d waves"]
    drives: Complex[np.ndarray, "M waves"]  # b
    fields: Complex[np.ndarray, "M waves"]  # y
    slopes: Complex[np.ndarray, "M waves"]  # dΣ/dz b, for an overlap at the same energy
    pushes: Complex[np.ndarray, "r waves"]  # with which (z - H - Σ p_c V_c) ψ = P pushes
    energies: Complex[np.ndarray, " waves"]
    potentials: Float[np.ndarray, "potentials waves"]

    def on_ports(self, ports: Ports, is_left: bool = False) -> Complex[np.ndarray, "r waves"]:
        """Their amplitudes on the ports. A field lacks its instant part Σ∞ b, which no model could follow."""
        white = (ports.white.conj() if is_left else ports.white)[:, None]
        return np.vstack([self.center[ports.orbitals], (self.fields - white * self.drives)[ports.fields]])


def joined(many: Sequence[Waves]) -> Waves:
    return Waves(*(np.concatenate(parts, axis=-1) for parts in zip(*many)))


def resolvents(
    ports: Ports, zs: Complex[np.ndarray, " k"], parameters: Float[np.ndarray, "k parameters"]
) -> Iterator["Green"]:
    """G at each of these energies above the real axis, under its own values of the angles and the potentials."""
    system, (angles, potentials) = ports.system, np.split(parameters, [len(ports.turned)], axis=1)
    for some in np.array_split(np.arange(len(zs)), 1 + len(zs) * len(system.contacts) ** 2 // _AT_ONCE):
        steps, sigmas = _SLOPE_STEP * zs[some].imag, np.zeros((3, len(some), *(len(system.contacts),) * 2), complex)
        for lead, contacts in zip(system.reservoirs, system.ports):
            for lead_charges in np.unique(ports.lead_charges[:, contacts], axis=1).T:
                is_own = (lead_charges == ports.lead_charges[:, contacts].T).all(axis=1)
                energies = zs[some] - potentials[some] @ lead_charges + np.outer([0, 1, -1], steps)
                own = lead.self_energy(energies.ravel()) * is_own
                sigmas[..., contacts, contacts] += own.reshape(*energies.shape, *own.shape[1:])
        for k, sigma, slope in zip(some, sigmas[0], (sigmas[1] - sigmas[2]) / (2 * steps[:, None, None])):
            yield Green(ports, zs[k], angles[k], potentials[k], sigma, slope)


class Green:
    """G(z) for one value of the drive's parameters, from the self-energy and its slope there."""

    def __init__(
        self,
        ports: Ports,
        z: complex,
        angles: Float[np.ndarray, " angles"],
        potentials: Float[np.ndarray, " potentials"],
        sigma: Complex[np.ndarray, "M M"],
        slope: Complex[np.ndarray, "M M"],
    ) -> None:
        self._ports, self._z, self._potentials, self._sigma, self._slope = ports, z, potentials, sigma, slope
        self._contacts, self._change = ports.contacts(angles), ports.change(angles) if angles.any() else None
        self._angles = angles

    def factors(self) -> Any:
        """The LU factors of its inverse. None are kept: SciPy frees them only in the thread that made them."""
        hamiltonians = self._ports.hamiltonians(self._angles, self._potentials)
        embedded = dagger(self._contacts) @ self._sigma @ self._contacts
        return factorised(hamiltonians, self._ports.system.touched, self._z, embedded)

    def waves(self, sources: Complex[np.ndarray, "r waves"], is_adjoint: bool = False, factors: Any = None) -> Waves:
        """G(z) P sources, or G(z)† P sources, which are the waves at conj(z). Several calls may share the `factors`."""
        ports, contacts, count = self._ports, self._contacts, sources.shape[1]
        sigma, slope = (dagger(each) if is_adjoint else each for each in (self._sigma, self._slope))
        on_fields = np.zeros((len(sigma), count), complex)
        on_fields[ports.fields] = sources[len(ports.orbitals) :]
        pushed, touched = np.zeros((ports.system.center, count), complex, "F"), ports.system.touched
        pushed[touched] = dagger(contacts) @ (sigma @ on_fields)
        pushed[ports.orbitals] += sources[: len(ports.orbitals)]
        center = (factors or self.factors()).solve(pushed, "H" if is_adjoint else "N")
        drives, pushes = contacts @ center[touched] + on_fields, sources + 0j
        if ports.white.any():
            pushed[ports.orbitals] = 0
            pushed[touched] = dagger(contacts) @ (ports.white[:, None] * on_fields)
            pushes[: len(ports.orbitals)] += pushed[ports.orbitals]
        energies = np.full(count, np.conj(self._z) if is_adjoint else self._z)
        potentials = np.repeat(self._potentials[:, None], count, axis=1)
        waves = Waves(center, drives, sigma @ drives, slope @ drives, pushes, energies, potentials)
        if self._change is not None:
            pushes[ports.turning] += self._change @ waves.on_ports(ports)[ports.turning]
        return waves


def in_center(
    ports: Ports, left: Complex[np.ndarray, "d left"], right: Waves, kinds: int
) -> Complex[np.ndarray, "kinds left right"]:
    """The first so many of <ℓ|r> and each <ℓ|V_c|r> within the center, where the ℓ have these amplitudes."""
    overlaps = [adjoint_times(left, right.center)]
    for matrix in ports.matrices[: kinds - 1]:
        rows = np.unique(matrix.nonzero()[0])
        overlaps.append(adjoint_times(left[rows], matrix[rows] @ right.center))
    return np.array(overlaps)


def in_leads(ports: Ports, left: Waves, right: Waves, kinds: int) -> Complex[np.ndarray, "kinds left right"]:
    """The same within the leads."""
    overlaps = np.zeros((kinds, len(left.energies), len(right.energies)), complex)
    for lead_charges in np.unique(ports.lead_charges, axis=1).T:  # the contacts whose energies are shifted alike
        own = np.flatnonzero((lead_charges == ports.lead_charges.T).all(axis=1))
        first, second = (waves.energies - lead_charges @ waves.potentials for waves in (left, right))
        distances = second - first.conj()[:, None]
        share = dagger(np.vstack([left.fields[own], -left.drives[own]])) @ np.vstack(
            [right.drives[own], right.fields[own]]
        )
        i, j = np.nonzero(distances == 0)
        share[i, j], distances[i, j] = -(left.drives[own][:, i].conj() * right.slopes[own][:, j]).sum(axis=0), 1
        overlaps += np.append(1, lead_charges)[:kinds, None, None] * (share / distances)
    return overlaps


def adjoint_times(first: Complex[np.ndarray, "k m"], second: Complex[np.ndarray, "k n"]) -> Complex[np.ndarray, "m n"]:
    """first† second, without a copy of the first."""
    return (dagger(second) @ first).conj().T
