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
        """Each lead's share of these levels, as amplitudes h (rows, modes) of its fitted modes.

        A tail in a lead sends the field (y - Σ(z) c) / (z - E) to the contact. The modes send C (z - q)⁻¹ h, and h is
        fitted to that by least squares, at this `height` above the real axis.
        """
        amplitudes = []
        for lead, ports, fit in zip(system.reservoirs, system.ports, fits):
            dynes, contacts = lead.lead.dynes, self.amplitudes @ lead.lead.contact.T
            z = sample_line(np.append(lead.spectrum.edges, -1j * system.reach) - 1j * dynes, _SPACING, height)
            sent = self.fields[:, ports].T - lead.self_energy(z) @ contacts.T
            sent /= (z[:, None] + 1j * dynes - self.energies)[:, None]
            sizes = np.sqrt(np.gradient(z.real))[:, None, None]
            basis = np.vstack(sizes * fit.emit / (z[:, None, None] - fit.poles))
            norms = np.linalg.norm(basis, axis=0) + np.finfo(float).tiny
            amplitudes.append(scipy.linalg.lstsq(basis / norms, np.vstack(sizes * sent), cond=_RANK)[0].T / norms)
        return amplitudes


def find_excess(damped: Pieces, followed: Pieces | None, filling: Mapping[Any, Any]) -> Excess:
    """The excess that `filling` puts on the junction's `damped` levels, with its overlaps with those `followed`."""
    if not damped.system.nambu.is_thermal or damped.system.nambu.is_point_contact:
        raise ValueError(
            "With dynes, filling needs leads without a mu or temperature of their own, and a point contact needs a "
            "gamma. Leave out dynes, or filling."
        )
    chosen, center, count = chosen_weights(len(damped.levels), filling), damped.system.center, len(damped.levels)
    levels = damped.levels[np.array(list(chosen))]
    whole = np.tile(np.eye(count)[list(chosen)], len(damped) // count)  # adds up the pieces of each
    of_pieces = slice(center, center + len(damped))
    correlation = damped.continuum(damped.system.no_states()).at_equal_times()[of_pieces, of_pieces]
    weights = list(chosen.values()) - 2 * np.diag(whole @ correlation @ whole.T).real
    overlaps = np.zeros((len(levels), 0)) if followed is None else followed.overlaps_with(levels).T
    return Excess(levels.amplitudes[:, :center], overlaps, damped.sharp.full_fields(levels), levels.energies, weights)
