"""A `filling` of levels that Dynes broadening damps: an excess over the thermal state at t = 0, which then decays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg.leads.poles import Poles, sample_line
from jaxbdg.stationary.filled import chosen_weights
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.overlaps import Pieces

_SPACING = 0.1  # of the samples, as a fraction of the distance to the nearest band edge
_RANK = 1e-8  # weaker combinations of a lead's modes are not used, because the Gram matrix squares their sizes


class Excess(NamedTuple):
    """What `filling` adds to the thermal state at t = 0: some levels, with their partners."""

    amplitudes: Complex[np.ndarray, "rows center"]
    overlaps: Complex[np.ndarray, "rows pieces"]  # with the levels that are followed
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


def find_excess(own: Pieces, followed: Pieces | None, filling: Mapping[Any, Any]) -> Excess:
    """From the junction's `own` levels, and those whose occupations are followed."""
    if not own.system.nambu.is_thermal or own.system.nambu.is_point_contact:
        raise ValueError(
            "With dynes, filling needs leads without a mu or temperature of their own, and a point contact needs a "
            "gamma. Leave out dynes, or filling."
        )
    chosen, center, count = chosen_weights(own.bound, filling), own.system.center, len(own.levels)
    levels = own.levels[np.array(list(chosen))]
    whole = np.tile(np.eye(count)[list(chosen)], len(own) // count)  # adds up the pieces of each
    correlation = own.continuum(own.system.no_states()).at_equal_times()[center:, center:][: len(own), : len(own)]
    weights = list(chosen.values()) - 2 * np.diag(whole @ correlation @ whole.T).real
    overlaps = np.zeros((len(levels), 0)) if followed is None else followed.overlaps_with(levels).T
    return Excess(levels.amplitudes[:, :center], overlaps, own.sharp.full_fields(levels), levels.energies, weights)
