"""A frame whose numbers are traced, on the lattice and the harmonics of a plain one."""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxbdg._util.arrays import constant
from jaxbdg.periodic.angles import Tones
from jaxbdg.periodic.lattice import SAME, Points, coordinates
from jaxbdg.periodic.mesh import NUDGE
from jaxbdg.periodic.sidebands.frame import Frame
from jaxbdg.stationary.traced import TracedJunction
from jaxbdg.system.junction import dot_transmission
from jaxbdg.system.nambu import Nambu

# What a traced frame takes from the plain one: all that decides its structure.
_SHARED = (
    "junction", "tones", "operators", "floor", "nambu", "system", "is_paired", "angles", "lattice", "planned",
    "josephson", "dark_levels", "_of_reference",
)  # fmt: skip


class TracedFrame(Frame):
    """It has entries that the plan lacks: those that are 0 there, and the next harmonics. They count for derivatives.

    Attributes:
        plain: the frame of the plan.
        mismatch: about the error that comes of what the plan cannot hold. It is ∞ if the frequencies leave its lattice.
    """

    def __init__(self, plain: Frame, pattern: Nambu, junction: TracedJunction, tones: Tones) -> None:
        vars(self).update({name: getattr(plain, name) for name in _SHARED})
        self.plain, self.traced, self.numbers = plain, junction, junction.numbers
        self.temperature = junction.temperature
        self.list_entries(pattern, plain.targets)
        angles = tones.angles(plain.tones)
        planned = np.append(plain.angles.rates @ plain.of_josephson, plain.angles.frequencies)
        frequencies = jnp.append(angles.rates @ plain.of_josephson, angles.frequencies)
        basis, is_on_lattice = self.lattice.fitted(planned, frequencies)
        self.motion = self.moved(angles, basis)
        # Steps of the filling that coincide would have to move as one. So each gets an energy of its own, as if each
        # normal lead had a slightly higher mu.
        self.baths, nudge = [], NUDGE * self.nambu.unit
        for k, bath in enumerate(self.list_baths(junction.leads, junction.fillings)):
            top, charge = -(3 * k + 2) * nudge, (bath.own.start is None) - (bath.own.stop is None)
            filling = bath.filling._replace(mu=bath.filling.mu + top + charge * nudge)
            self.baths.append(replace(bath, top=top, filling=filling))
        entries = self._entries[0]
        rates = (
            self.rates[entries.drive] - self.planned.potentials[entries.row] + self.planned.potentials[entries.column]
        )
        is_lost = ~self.lattice.locate(-rates, self.nambu.unit)[1]
        lost = abs(constant(self.sizes(entries)) * is_lost).max(initial=0) / self.nambu.unit
        self.mismatch = jnp.where(is_on_lattice, tones.mismatch(plain.tones) + lost + self._spectra[-1], np.inf)

    @functools.cached_property
    def _spectra(
        self,
    ) -> tuple[Points, Complex[Array, "factors points"], Bool[np.ndarray, "factors points"], Float[Array, ""]]:
        """The `harmonics`, and the largest of those that the plan has dropped, beside the largest of its factor."""
        points, planned = self.spectra(self.angles)
        values, largest = self.spectra(self.motion.angles)[1], np.abs(planned).max(axis=1, keepdims=True)
        is_planned, is_near = np.abs(planned) > self.floor * largest, np.zeros(planned.shape, bool)
        steps = self.lattice.step(self.angles.frequencies)
        owners = np.array(self.tones.owners, int)[self.tones.is_felt]
        for factor, own in enumerate(is_planned):
            feels = (self.windings[owners, factor] != 0) | (owners == self._pulses[factor])
            is_near[factor] = np.isin(points, np.add.outer(np.append(points[own], 0), np.append(steps[feels], 0)))
        dropped = constant(values) * ~is_planned
        return points, values - dropped, is_near, (abs(dropped) / np.where(largest > 0, largest, self.nambu.unit)).max()

    @functools.cached_property
    def harmonics(self) -> tuple[Points, Any, Bool[np.ndarray, "factors points"]]:
        """Beside the planned ones, those that one more tone reaches. They are 0, but have derivatives."""
        return self._spectra[:3]

    @property
    def contact_limits(self) -> tuple[Any, Any]:
        """The density and the transmission of an ideal point contact."""
        leads: Any = self.traced.leads
        level = self.traced.hamiltonian[0, 0].real
        return self.traced.contact_density, dot_transmission(level, leads[0].gamma, leads[1].gamma)


def check_frequencies_are_free(plain: Frame, tones: Tones) -> None:
    """Refuses a traced frequency that the plan ties to fixed ones, as on a Shapiro step or at a bias of 0.

    The steady state jumps as soon as it changes. If all frequencies of a relation are traced, they must keep it.
    """
    owners, planned = np.array(tones.owners, int), plain.tones
    varies = np.isin(np.arange(len(tones.controls)), owners[planned.is_constant & tones.is_traced[:, 1]])
    varies &= np.array([control.is_potential for control in tones.controls], bool)
    counts = np.append(varies @ (plain.of_josephson != 0).astype(int), tones.is_traced[planned.is_felt, 0])
    frequencies = np.append(plain.angles.rates @ plain.of_josephson, plain.angles.frequencies)
    multiples = coordinates(plain.lattice.step(frequencies)).T
    fixed = np.vstack([multiples[counts == 0], [0, 0]])
    for k in np.flatnonzero(counts == 1):
        if np.linalg.matrix_rank(np.vstack([fixed, multiples[k]])) == np.linalg.matrix_rank(fixed):
            is_zero = abs(frequencies[k]) <= SAME * plain.nambu.unit
            raise ValueError(
                "A traced bias between superconductors is 0, where the steady state has no derivative by it. Give "
                "a plain 0, or start beside it."
                if is_zero
                else f"A traced bias or frequency is on a Shapiro step: {abs(frequencies[k]):g} is a fraction of "
                "a frequency that is not traced, and the steady state jumps when it changes. Trace both, or move it."
            )
