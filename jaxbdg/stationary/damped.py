"""The bound states of a junction without its Dynes broadening Γ, as modes that decay in the junction with it.

Γ damps every orbital of the leads alike, which is to damp all orbitals and to undo that on the center. So for a level
b of the energy E, with its weight in the leads and the projector P on the center,

    <b| G(z) = <b| [1 + iΓ P G(z)] / (z + iΓ - E).

That gives the overlaps with the levels their own rows and columns of the resolvent, from those on the center.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.ensemble import chosen_weights
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.stationary.poles import Poles, sample_line
from jaxbdg.stationary.resolvent import Resolvent
from jaxbdg.stationary.thermal import Continuum
from jaxbdg.system.nambu import Nambu, WideLead

_SPACING = 0.1  # of the samples, as a fraction of the distance to the nearest band edge
_RANK = 1e-8  # weaker combinations of a lead's modes are not used, because the Gram matrix squares their sizes


def common_dynes(nambu: Nambu) -> float:
    """Refuses a junction in which broadened levels cannot be named."""
    felt = (
        lead for lead in nambu.leads if (lead.gap * lead.gamma if isinstance(lead, WideLead) else lead.coupling.any())
    )
    widths = {lead.dynes for lead in felt}
    if len(widths) > 1:
        raise ValueError(
            f"filling and occupations need the same dynes in all leads, got {sorted(widths)}. Give each one."
        )
    if not nambu.is_thermal or not nambu.inertia:
        raise ValueError(
            "With dynes, filling and occupations need leads without a mu or temperature of their own, and a point "
            "contact needs a gamma. Leave out dynes, or those."
        )
    return widths.pop()


class Excess(NamedTuple):
    """What `filling` adds to the thermal state at t = 0: some levels, with their partners."""

    amplitudes: Complex[np.ndarray, "rows center"]
    overlaps: Float[np.ndarray, "rows levels"]  # with those that are followed
    fields: Complex[np.ndarray, "rows M"]
    energies: Float[np.ndarray, " rows"]
    weights: Float[np.ndarray, " rows"]

    def modes(self, system: OpenSystem, fits: tuple[Poles, ...], height: float) -> list[np.ndarray]:
        """Their tails in the leads, as the amplitudes of the fitted modes that send the same fields to the contacts."""
        found = []
        for lead, ports, fit in zip(system.reservoirs, system.ports, fits):
            dynes, contacts = lead.lead.dynes, self.amplitudes @ lead.lead.contact.T
            z = sample_line(np.append(lead.spectrum.edges, -1j * system.reach) - 1j * dynes, _SPACING, height)
            sent = self.fields[:, ports].T - lead.self_energy(z) @ contacts.T
            sent /= (z[:, None] + 1j * dynes - self.energies)[:, None]
            sizes = np.sqrt(np.gradient(z.real))[:, None, None]
            basis = np.vstack(sizes * fit.emit / (z[:, None, None] - fit.poles))
            norms = np.linalg.norm(basis, axis=0) + np.finfo(float).tiny
            found.append(scipy.linalg.lstsq(basis / norms, np.vstack(sizes * sent), cond=_RANK)[0].T / norms)
        return found


class DampedLevels:
    def __init__(self, system: OpenSystem) -> None:
        self.system, self.dynes = system, common_dynes(system.nambu)
        sharp = OpenSystem(system.nambu.without_dynes())
        self._bound = find_bound(sharp)
        levels = self._bound.mirrored
        self.states = States(levels.energies, levels.amplitudes[:, : system.center], sharp.full_fields(levels))

    def continuum(self) -> Continuum:
        """Of the amplitudes on the center, the overlaps with all levels, and the fields."""
        return Continuum(self.system, self.states[:0], _WithOverlaps(self))

    def excess(self, filling: Mapping[Any, Any], is_followed: bool) -> Excess:
        chosen = chosen_weights(self._bound, filling)
        rows, levels = list(chosen), self.states
        thermal = 2 * np.diag(self.continuum().at_equal_times()).real[self.system.center :][rows]
        overlaps, weights = np.eye(len(levels), len(levels) * is_followed)[rows], list(chosen.values()) - thermal
        return Excess(levels.amplitudes[rows], overlaps, levels.fields[rows], levels.energies[rows], weights)


class _WithOverlaps(Resolvent):
    def __init__(self, damped: DampedLevels) -> None:
        super().__init__(damped.system, damped.states[:0])
        self._damped, self.overlaps = damped, len(damped.states)

    def __call__(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k n n"]:
        levels, dynes, center = self._damped.states, self._damped.dynes, self.system.center
        plain, poles = super().__call__(z), 1 / (z[:, None] + 1j * dynes - levels.energies)
        kets, bras = np.hstack([levels.amplitudes, levels.fields]).T, levels.amplitudes.conj()
        columns = (kets + 1j * dynes * plain[:, :, :center] @ kets[:center]) * poles[:, None]
        wide = np.concatenate([plain[..., :center], columns, plain[..., center:]], axis=2)
        direct = np.hstack([bras, np.eye(len(levels)), levels.fields.conj()])
        rows = (direct + 1j * dynes * bras @ wide[:, :center]) * poles[..., None]
        return np.concatenate([wide[:, :center], rows, wide[:, center:]], axis=1)

    def summed(self, z: Complex[np.ndarray, " k"], weights: Float[np.ndarray, " k"]) -> Complex[np.ndarray, "n n"]:
        return np.tensordot(weights, self(z), 1)
