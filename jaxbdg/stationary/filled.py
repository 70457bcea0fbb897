"""Stationary states with their occupations, and the sum rule that tells whether they are complete."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import round_up
from jaxbdg.stationary.bound import Bound
from jaxbdg.stationary.mesh import EnergyMesh, continuum
from jaxbdg.stationary.open_system import OpenSystem, States, join, polarisation

_CONSISTENT = 1e-12  # two partners whose occupations add up to 1 within this do so up to rounding


@dataclass(frozen=True)
class FilledStates:
    """States of negative energy, the bound ones first. Each stands for its particle-hole partner as well."""

    states: States
    weights: Float[np.ndarray, " rows"]  # the occupation of the state less that of its partner
    share: Float[np.ndarray, " bound"]
    defect: float  # by how much the states miss completeness, on the worst orbital
    worst: int = 0  # the site on which they miss it most

    @property
    def count(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def filling(self) -> Float[np.ndarray, "2 bound"]:
        """The occupations of the bound states and of their partners."""
        return (self.share + np.outer([1, -1], self.weights[: len(self.share)])) / 2

    @property
    def occupations(self) -> Float[np.ndarray, " levels"]:
        """The occupations of all bound states, of both signs and ascending."""
        of_states, of_partners = self.filling
        return np.append(of_states / self.share, of_partners[self.share == 1][::-1])

    @property
    def tracked(self) -> int:
        """A round number of leading rows that includes the bound states."""
        return round_up(len(self.share) or 1, 4)


@dataclass(frozen=True)
class FillingRule:
    """Stands for a `filling` whose indices depend on the levels. `of` takes an undamped system and those levels."""

    of: Callable[[OpenSystem, States], Mapping[int, float]]


def bound_weights(system: OpenSystem, bound: Bound, filling: Mapping[Any, Any] | None) -> Float[np.ndarray, " lower"]:
    """The weight 2f - 1 of each lower level. It is thermal, unless `filling` gives its f or its partner's."""
    weights = polarisation(bound.states.energies, system.nambu.temperature)
    chosen = {} if filling is None else chosen_weights(len(bound.mirrored), filling)
    weights[list(chosen)] = list(chosen.values())
    return weights


def chosen_weights(levels: int, filling: Mapping[Any, Any]) -> dict[int, float]:
    """Checks `filling` against so many levels, and returns {lower level: 2f - 1} for each pair that it names."""
    if not isinstance(filling, Mapping):
        raise TypeError("filling must be a dict from an index into bound_states(junction).energies to an occupation.")
    chosen: dict[int, float] = {}
    for key, value in filling.items():
        level = checks.index("filling", key, levels, "bound state")
        occupation = checks.number(f"filling[{level}]", value, at_least=0)
        partner = levels - 1 - level
        weight = (2 * occupation - 1) * (1 if level <= partner else -1)
        if occupation > 1:
            raise ValueError(f"filling[{level}] must lie between 0 and 1, got {occupation:g}.")
        if level == partner and weight:
            raise ValueError(f"filling[{level}]: a lone Majorana mode is its own partner, and always half filled.")
        if abs(chosen.setdefault(min(level, partner), weight) - weight) > _CONSISTENT:
            raise ValueError(
                f"filling: levels {partner} and {level} are particle-hole partners, whose occupations add up to 1. "
                "Give one of them. A level that traps one quasiparticle of either spin has the occupation 0.5."
            )
    return chosen


def named_occupations(levels: int, filling: Mapping[Any, Any]) -> Float[np.ndarray, " levels"]:
    """The occupations that `filling` gives to so many levels and their partners, with -1 for each thermal one."""
    occupations = np.full(levels, -1.0)
    for level, weight in chosen_weights(levels, filling).items():
        occupations[[level, -1 - level]] = (1 + weight) / 2, (1 - weight) / 2
    return occupations


def fill_states(
    system: OpenSystem, bound: Bound, weights: Float[np.ndarray, " lower"], mesh: EnergyMesh
) -> FilledStates:
    """The bound states with these weights, followed by the scattering states on the mesh.

    Together with their partners they must obey Σ |ψ|² = 1 on every orbital, and `defect` tells how well they do.
    """
    scattering, filled = continuum(system, mesh, bound.mirrored)
    spectral = (np.abs(scattering.amplitudes) ** 2).sum(axis=0) + bound.share @ np.abs(bound.states.amplitudes) ** 2
    sums = [*spectral[: system.center].reshape(2, -1).sum(axis=0)]
    sums += [2 * spectral[ends].mean() for ends in system.ends if ends.stop > ends.start]
    defects = np.abs(np.array(sums) - 1)
    return FilledStates(
        join([bound.states, scattering]),
        np.concatenate([weights, filled]),
        bound.share,
        float(defects.max()),
        int(defects[: system.nambu.sites].argmax()),
    )


def incomplete(states: FilledStates) -> str:
    """What to tell users when no mesh mends the sum rule."""
    return (
        f"The initial states are not complete: their weights are off by {states.defect:.1e}, most of all on site "
        f"{states.worst}, and finer grids do not help. A level is too narrow or too near a band edge to be resolved. "
        "Shift it, or couple it to a lead, by about 1e-5 of the hopping"
    )
