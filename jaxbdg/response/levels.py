"""The undamped levels of a junction as its borders see them, with their occupations."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, constant, with_derivatives_of
from jaxbdg._util.compiling import program
from jaxbdg.periodic.quadrature import THERMAL
from jaxbdg.response.border import Border
from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.filled import FilledStates, bound_weights, named_occupations
from jaxbdg.stationary.open_system import fermi_function
from jaxbdg.stationary.traced import TracedJunction
from jaxbdg.stationary.traced_levels import DEGENERATE, LevelPlan, Levels
from jaxbdg.stationary.window import Window
from jaxbdg.system.junction import Junction, too_large_for_dense
from jaxbdg.system.nambu import Nambu


def thermal_reach(nambu: Nambu) -> float:
    """The energy beyond which all states are full or empty."""
    return max(abs(mu) + THERMAL * warmth for mu, warmth in (*nambu.fillings, (0, nambu.temperature)))


class BorderLevels(NamedTuple):
    """L levels, ascending."""

    energies: Float[AnyArray, " L"]
    amplitudes: Complex[AnyArray, "n L"]
    occupations: Float[AnyArray, " L"]


class PlannedBorderLevels:
    """The levels of a plain junction up to `max_energy`, or all of them if a `filling` names some.

    Attributes:
        plain: those levels.
        is_degenerate: for each pair of them, whether the two have one energy.
    """

    def __init__(
        self, junction: Junction, nambu: Nambu, border: Border, max_energy: float, filling: Mapping[int, float] | None
    ) -> None:
        system = Window(nambu, np.inf if filling else max_energy)
        if (too_much := too_large_for_dense(junction.sites)) and not system.is_narrow:
            remedy = "Leave out filling" if filling else "Lower the frequencies or the temperature"
            raise ValueError(f"junction has {too_much}, and this needs too many of its levels. {remedy}.")
        bound = find_bound(system)
        states = bound.mirrored
        self._plan = LevelPlan(junction, system, states)
        occupations = FilledStates(bound.states, bound_weights(system, bound, filling), bound.share, 0.0).occupations
        self._is_named = named_occupations(len(states), filling or {}) >= 0
        if nambu.is_point_contact and len(states):  # their amplitudes are known only as residues
            amplitudes = np.asarray(self._plan.here(TracedJunction.of(junction, system)).amplitudes)
        else:
            center = states.amplitudes[:, : system.center].T
            amplitudes = np.vstack([center, system.contacts[:, : system.center] @ center, system.full_fields(states).T])
        self.plain = BorderLevels(states.energies, border.on_border(amplitudes), occupations)
        self.is_degenerate = np.abs(np.subtract.outer(states.energies, states.energies)) < DEGENERATE * nambu.unit

    def traced(self, border: Border, numbers: TracedJunction, step: float) -> BorderLevels:
        """The same for a traced junction, for sums Σ occupation · <u|M(E)|u> over them.

        A change δH that splits degenerate thermal levels adds tr δH ∂(f M)/∂E to such a sum. Further terms stand for
        that, by a difference over this `step`. Their values cancel.
        """
        is_split = (self.is_degenerate.sum(axis=1) > 1) & ~self._is_named
        found, split = self._plan.here(numbers), np.flatnonzero(is_split)
        return _with_splitting(border, found, self.plain, self._is_named, split, np.asarray(step))


@program
def _with_splitting(
    border: Border,
    found: Levels,
    plain: BorderLevels,
    is_named: Bool[AnyArray, " L"],
    split: Int[AnyArray, " degenerate"],
    step: Float[AnyArray, ""],
) -> BorderLevels:
    """The terms of `PlannedBorderLevels.traced`, from the levels that were `found` with their derivatives."""
    energies = with_derivatives_of(plain.energies, found.energies)  # rounding must not fill a zero mode
    amplitudes = border.on_border(found.amplitudes)
    occupations = jnp.where(is_named, plain.occupations, fermi_function(energies, border.temperature))
    terms = [(energies, amplitudes, occupations)]
    own = constant(amplitudes)[:, split]
    mixed = own @ found.splitting[split][:, split] / (2 * step)
    for way in (1, -1):
        # The derivative of <u + m|M|u + m> is <u|M|m> + <m|M|u>, since m is 0 and has only a derivative.
        shifted = plain.energies[split] + way * step
        share = way * constant(fermi_function(shifted, border.temperature)) / 2
        terms += [(shifted, own + mixed, share), (shifted, own, -share)]
    return BorderLevels(*(jnp.concatenate(parts, axis=-1) for parts in zip(*terms)))
