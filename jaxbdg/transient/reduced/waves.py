"""Waves G(z) P s on the whole junction, which decay into the leads, and their overlaps.

In a lead such a wave is known from two vectors on the contact: the amplitude b = V ψ + s_y that drives it, and its field
y = Σ(z) b. Since (Σ(z) - Σ(z')) / (z' - z) is the overlap of the lead's own responses, two waves overlap there by

    <ℓ|r> = (y_ℓ† b_r - b_ℓ† y_r) / (z_r - conj(z_ℓ)).

So no lead is ever cut off. A bias on a normal lead shifts the z of its electrons and of its holes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg.stationary.sparse_green import factorised
from jaxbdg.transient.reduced.ports import Ports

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


class Green:
    """G(z) at one energy above the real axis, and for one value of the drive's parameters."""

    def __init__(
        self, ports: Ports, z: complex, angles: Float[np.ndarray, " angles"], potentials: Float[np.ndarray, " potentials"]
    ) -> None:
        self._ports, self._z, self._potentials = ports, z, potentials
        self._contacts, self._change = ports.contacts(angles), ports.change(angles) if angles.any() else None
        step, shifts = _SLOPE_STEP * z.imag, potentials @ ports.lead_charges
        sigmas = np.zeros((3, len(shifts), len(shifts)), complex)
        for lead, contacts in zip(ports.system.reservoirs, ports.system.ports):
            for shift in np.unique(shifts[contacts]):
                is_own = shifts[contacts] == shift
                sigmas[:, contacts, contacts] += lead.self_energy(z - shift + step * np.array([0, 1, -1])) * is_own
        self._sigma, self._slope = sigmas[0], (sigmas[1] - sigmas[2]) / (2 * step)
        self._lu = factorised(ports.hamiltonian(angles, potentials), self._contacts, z, self._sigma)

    def waves(self, sources: Complex[np.ndarray, "r waves"], is_adjoint: bool = False) -> Waves:
        """G(z) P sources, or G(z)† P sources, which are the waves at conj(z)."""
        ports, contacts, count = self._ports, self._contacts, sources.shape[1]
        sigma, slope = (dagger(each) if is_adjoint else each for each in (self._sigma, self._slope))
        on_fields = np.zeros((len(sigma), count), complex)
        on_fields[ports.fields] = sources[len(ports.orbitals) :]
        pushed = contacts.conj().T @ (sigma @ on_fields)
        pushed[ports.orbitals] += sources[: len(ports.orbitals)]
        center = self._lu.solve(pushed, "H" if is_adjoint else "N")
        drives, pushes = contacts @ center + on_fields, sources + 0j
        pushes[: len(ports.orbitals)] += (contacts.conj().T @ (ports.white[:, None] * on_fields))[ports.orbitals]
        energies = np.full(count, np.conj(self._z) if is_adjoint else self._z)
        potentials = np.repeat(self._potentials[:, None], count, axis=1)
        waves = Waves(center, drives, sigma @ drives, slope @ drives, pushes, energies, potentials)
        if self._change is not None:
            pushes[ports.turning] += self._change @ waves.on_ports(ports)[ports.turning]
        return waves


def in_leads(ports: Ports, left: Waves, right: Waves) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """<ℓ|r> within the leads as (left, right), and <ℓ|V_c|r> there for each potential c that is a bias."""
    overlaps, of_biases = np.zeros((len(left.energies), len(right.energies)), complex), {}
    kinds, kind_of = np.unique(ports.lead_charges, axis=1, return_inverse=True)
    for kind, lead_charges in enumerate(kinds.T):  # the contacts whose energies are shifted alike
        own = np.flatnonzero(kind_of.ravel() == kind)
        first, second = (waves.energies - lead_charges @ waves.potentials for waves in (left, right))
        distances = second - first.conj()[:, None]
        share = dagger(np.vstack([left.fields[own], -left.drives[own]])) @ np.vstack([right.drives[own], right.fields[own]])
        i, j = np.nonzero(distances == 0)
        share[i, j], distances[i, j] = -(left.drives[own][:, i].conj() * right.slopes[own][:, j]).sum(axis=0), 1
        share /= distances
        overlaps += share
        for c in np.flatnonzero(lead_charges).tolist():
            of_biases[c] = of_biases.get(c, 0) + lead_charges[c] * share
    return overlaps, of_biases
