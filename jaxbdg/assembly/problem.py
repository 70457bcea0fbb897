"""A junction at t = 0, with all that the runs on it share."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbdg.assembly.layout import Layout
from jaxbdg.assembly.parts import PartLayout
from jaxbdg.drive.controls import Control
from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.ensemble import Ensemble, bound_weights, ensemble
from jaxbdg.stationary.lead_fits import fit_within, with_end_states
from jaxbdg.stationary.mesh import EnergyMesh
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.parts import Part, heaviest
from jaxbdg.stationary.poles import Poles, rung
from jaxbdg.stationary.quadrature import Stretch
from jaxbdg.stationary.thermal import Continuum

_FINEST_MESH = 1e-13  # tolerance: beyond it, rounding splits the panels


class Problem:
    def __init__(
        self,
        system: OpenSystem,
        filling: Any = None,
        operators: dict[str, np.ndarray] | None = None,
        occupations: bool = False,
        feedback: Any = None,
        keeps_dense: bool = False,
        needs_every_level: bool = True,
        parts: Sequence[Part] = (),
    ) -> None:
        """Thermal sums hold a level that was missed. A real mesh does not, and users count those that they name.

        With `parts`, it serves only the drive that keeps them apart.
        """
        self.system, self.unit, self.parts = system, system.nambu.unit, parts
        is_thorough = needs_every_level or occupations or bool(filling) or not system.nambu.is_thermal
        self.bound = find_bound(system, is_thorough)
        self._weights = bound_weights(system, self.bound, filling)
        self._extras = operators or {}, self.bound.mirrored if occupations else None, feedback, keeps_dense
        self._layouts: dict[tuple[Control, ...], Layout] = {}

    def layout(self, controls: tuple[Control, ...] = ()) -> Layout:
        if controls not in self._layouts:
            self._layouts[controls] = Layout(self.system, controls, *self._extras)
        return self._layouts[controls]

    @property
    def levels(self) -> Ensemble:
        """The bound states alone."""
        return Ensemble(self.bound.states, self._weights, self.bound.share, defect=0.0)

    def ensemble(self, mesh: EnergyMesh) -> Ensemble:
        return ensemble(self.system, self.bound, self._weights, mesh)

    @functools.cached_property
    def continuum(self) -> Continuum:
        return Continuum(self.system, self.bound.mirrored)

    @property
    def heaviest(self) -> OpenSystem:
        return heaviest(self.system, self.parts)

    def part_layouts(self, controls: tuple[Control, ...]) -> tuple[PartLayout, ...]:
        whole, levels = self.layout(controls), self.bound.mirrored
        return tuple(PartLayout(whole, part, levels, self.levels.occupations) for part in self.parts)

    def stationary_states(self, tolerance: float) -> Ensemble:
        return self.ensemble(EnergyMesh(0.0, Stretch(0.0, self.system.reach), tolerance))

    def at_rest(self, accuracy: float) -> tuple[np.ndarray, Ensemble]:
        """The total and the bound observables before t = 0, and the states that were summed one by one."""
        layout = self.layout()
        if self.system.nambu.is_thermal:
            states = self.levels
            moments = layout.thermal_moments(states, self.continuum.at_equal_times(accuracy))
        else:
            states = self.stationary_states(max(accuracy, _FINEST_MESH))
            moments = layout.moments(states)[0]
        return layout.engine.readout.observables(moments, layout.at_rest), states

    def fit_leads(self, duration: float, reach: float, target: float) -> list[Poles]:
        """Each lead's poles, padded to a number that recurs, and followed by its end states."""
        leads = self.system.reservoirs
        fits = [fit_within(lead, duration, reach, target) for lead in leads]
        return [with_end_states(fit.padded(rung(len(fit.poles))), lead) for fit, lead in zip(fits, leads)]
