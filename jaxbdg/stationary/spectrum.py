"""The spectra that users ask for: a lead's bands, and a junction's bound states."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbdg._util import checks
from jaxbdg._util.arrays import is_traced, known_value, numpy_rules, with_derivatives_of
from jaxbdg._util.threads import serial_blas
from jaxbdg.leads.bands import band_energies
from jaxbdg.leads.waves import tail
from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.stationary.traced import TracedJunction, stays_sparse
from jaxbdg.stationary.traced_levels import LevelPlan, Levels
from jaxbdg.stationary.window import Window
from jaxbdg.system.junction import Junction, check_junction, numbers_of, too_large_for_dense, untraced, without_dynes
from jaxbdg.system.nambu import Nambu, PeriodicLead, to_nambu

_MARGIN = 1.1  # times max_energy: so far are levels sought, since a derivative needs to know their neighbours


def bands(junction: Junction, lead: str, momenta: Any) -> Float[np.ndarray, "momenta bands"]:
    """The Bogoliubov bands of a periodic lead.

    Args:
        junction: that the lead belongs to.
        lead: its name.
        momenta: the k of waves exp(i k j) on its cells j, of any shape.

    Returns:
        The ascending energies from `mu`, along a new last axis.

    Example:
        >>> import math
        >>> import jaxbdg as jb
        >>> jb.bands(jb.models.dot(lead_hopping=2.0), "L", math.pi / 2).round(6).tolist()  # the gap, at the Fermi level
        [-1.0, 1.0]
    """
    periodic = _periodic(to_nambu(check_junction(junction, any_size=True)), lead)
    momenta = checks.numbers("momenta", momenta, real=True)
    return band_energies(periodic, momenta.ravel()).reshape(*momenta.shape, -1)


def _periodic(nambu: Nambu, name: str) -> PeriodicLead:
    """The lead of this name, which must have cells."""
    lead = nambu.leads[checks.lead_name("lead", name, nambu.lead_names)]
    if not isinstance(lead, PeriodicLead):
        raise ValueError(f"lead: {name!r} is a wide-band lead, which has no cells. Use a Lead, or give lead_hopping.")
    return lead


@dataclass(frozen=True, repr=False, eq=False)
class BoundStates:
    """The discrete levels. Each is normalised over the center and the leads together.

    Attributes:
        energies: from `mu`, both signs, ascending, degenerate ones repeated. Those come in a local basis: each on one
            connected part of the junction, where its two Majorana modes form one level.
        u, v: the electron and the hole amplitudes on the center, one row a level. The first sizeable amplitude of a
            lower level, with v before u, is real and positive. Derivatives hold up to a change of that phase.

    Example:
        >>> import jaxbdg as jb
        >>> levels = jb.bound_states(jb.models.dot())
        >>> len(levels), levels.central_weight.round(2).tolist()
        (2, [0.56, 0.56])
    """

    energies: Float[np.ndarray, " levels"]
    u: Complex[np.ndarray, "levels n"]
    v: Complex[np.ndarray, "levels n"]
    _system: OpenSystem = field()
    _states: States | None = field()  # None if the junction was traced

    @property
    def central_weight(self) -> Float[np.ndarray, " levels"]:
        """The weight of each level on the center. The rest lies in the leads."""
        return (self.u * self.u.conj() + self.v * self.v.conj()).real.sum(axis=1)

    @functools.cached_property
    def indices(self) -> Int[np.ndarray, " levels"]:
        """The index by which `filling` names each level. With `max_energy` it also counts the levels below these.

        To count them takes a diagonalisation, as a `filling` does.
        """
        system, count = self._system, len(self)
        if np.isfinite(system.max_energy):
            if too_much := too_large_for_dense(system.nambu.sites):
                raise ValueError(f"indices count all levels, and the junction has {too_much}. It takes no filling.")
            with serial_blas():
                count = len(find_bound(OpenSystem(system.nambu, system.reservoirs)).mirrored)
        return np.arange(len(self)) + (count - len(self)) // 2

    def in_lead(self, lead: str, cells: int) -> tuple[Complex[np.ndarray, "levels cells N"], ...]:
        """The tails of the levels in a periodic lead.

        Args:
            lead: its name.
            cells: how many, from the first outward.

        Returns:
            The amplitudes u and v, each as (levels, cells, orbitals).
        """
        if self._states is None:
            raise TypeError("in_lead has no derivative, and is not prepared. Call bound_states with plain numbers.")
        system, cells = self._system, checks.count("cells", cells)
        periodic = _periodic(system.nambu, lead)
        ports = system.ports[system.nambu.lead_names.index(lead)]
        contacts = self._states.amplitudes @ system.contacts[ports].T
        fields = system.full_fields(self._states)[:, ports]
        waves = [tail(periodic, *state, cells) for state in zip(self.energies, contacts, fields)]
        return tuple(np.split(np.reshape(waves, (len(waves), cells, len(periodic.onsite))), 2, axis=-1))

    def __len__(self) -> int:
        return len(self.energies)

    def __repr__(self) -> str:
        known = known_value(self.energies)
        energies = "traced" if known is None else np.array2string(known, precision=6, separator=", ")
        return f"BoundStates(energies={energies})"


@numpy_rules
def bound_states(junction: Junction, *, max_energy: float | None = None) -> BoundStates:
    """Every bound state: in a gap, outside the bands, or dark inside the continuum.

    Args:
        junction: at rest. With Dynes broadening the levels are those of the same junction without it. They then decay,
            at the rate 2 · dynes · (1 - central_weight). Its numbers may be differentiated.
        max_energy: gives only the levels that are at most so far from `mu`. A large center is then not diagonalised.
            Their `indices` are still those among all levels.

    Returns:
        `BoundStates`, with their `energies` and their amplitudes `u` and `v`. Degenerate levels share the mean
        of their derivatives.

    Example:
        >>> import jaxbdg as jb
        >>> jb.bound_states(jb.models.dot()).energies.round(4).tolist()
        [-0.5437, 0.5437]
    """
    junction = without_dynes(check_junction(junction, any_size=True, traceable=True))
    return PlannedLevels(untraced(junction), max_energy=max_energy).here(junction)


class PlannedLevels:
    """One call of `bound_states`, which is made with plain numbers and can be repeated with traced ones."""

    def __init__(self, junction: Junction, *, max_energy: float | None = None) -> None:
        self.junction = without_dynes(check_junction(junction, any_size=max_energy is not None))
        highest = np.inf if max_energy is None else checks.number("max_energy", max_energy, above=0)
        with serial_blas():
            self._system = Window(to_nambu(self.junction), _MARGIN * highest)
            if (too_much := too_large_for_dense(junction.sites)) and not self._system.is_narrow:
                raise ValueError(f"max_energy: too many levels lie near it. Lower it. The junction has {too_much}.")
            found = find_bound(self._system).mirrored
        self._plan, self._wanted = LevelPlan(self.junction, self._system, found), np.abs(found.energies) <= highest
        self._states = found[self._wanted]

    def here(self, junction: Junction) -> BoundStates:
        """The levels of a junction that has the planned numbers, which may carry derivatives."""
        energies, center = self._states.energies, self._states.amplitudes[:, : self._system.center]
        if not is_traced(numbers_of(junction)) or not energies.size:
            u, v = np.split(center, 2, axis=1)
            return BoundStates(energies, u, v, self._system, self._states)
        moving = self._on_center(self._plan.here(self._numbers(junction)))
        return self._traced(*with_derivatives_of((energies, center), moving))

    def anywhere(self, junction: Junction) -> tuple[BoundStates, Any]:
        """The levels for any numbers, and their error in tolerances. That is 0, or NaN if their number has changed."""
        if not len(self._states):
            raise ValueError("junction was prepared without any level. Prepare one that has the levels to follow.")
        junction = without_dynes(junction)
        levels, factor = self._plan.anywhere(junction, self._numbers(junction))
        assert levels is not None
        return self._traced(*self._on_center(levels)), 0 * factor

    def _numbers(self, junction: Junction) -> TracedJunction:
        """Those of a traced junction. A search for all levels needs a dense center."""
        system = self._system
        is_banded = np.isfinite(system.max_energy) and stays_sparse(junction, self.junction, system)
        return TracedJunction.of(
            junction, system, OpenSystem.unsplit(system.nambu).band_with([]) if is_banded else None
        )

    def _on_center(self, levels: Levels) -> tuple[Any, Any]:
        """The energies, and the amplitudes on the center as rows. A point contact's levels have none."""
        center = self._system.nambu.inertia * levels.amplitudes[: self._system.center].T
        return levels.energies[self._wanted], center[self._wanted]

    def _traced(self, energies: Any, center: Any) -> BoundStates:
        sites = self.junction.sites
        return BoundStates(energies, center[:, :sites], center[:, sites:], self._system, None)
