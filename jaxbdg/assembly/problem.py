"""A junction at t = 0, with all that the runs on it share."""

from typing import Any

import numpy as np

from jaxbdg.assembly.layout import Layout
from jaxbdg.drive.controls import Control
from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.ensemble import Ensemble, bound_weights, ensemble
from jaxbdg.stationary.lead_fits import fit_within, with_end_states
from jaxbdg.stationary.mesh import EnergyMesh
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.poles import Poles, rung
from jaxbdg.stationary.quadrature import Stretch


class Problem:
    def __init__(
        self,
        system: OpenSystem,
        filling: Any = None,
        operators: dict[str, np.ndarray] | None = None,
        occupations: bool = False,
        feedback: Any = None,
        keeps_dense: bool = False,
    ) -> None:
        self.system, self.unit = system, system.nambu.unit
        self.bound = find_bound(system)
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

    def at_rest(self, tolerance: float) -> tuple[np.ndarray, Ensemble]:
        """The total and the bound observables in equilibrium, and the states that were summed."""
        system, layout = self.system, self.layout()
        states = self.ensemble(EnergyMesh(0.0, Stretch(0.0, system.norm + system.broadening + self.unit), tolerance))
        return layout.engine.readout.observables(layout.moments(states)[0], layout.at_rest), states

    def fit_leads(self, duration: float, reach: float, target: float) -> list[Poles]:
        """Each lead's poles, padded to a number that recurs, and followed by its end states."""
        leads = self.system.reservoirs
        fits = [fit_within(lead, duration, reach, target) for lead in leads]
        return [with_end_states(fit.padded(rung(len(fit.poles))), lead) for fit, lead in zip(fits, leads)]
