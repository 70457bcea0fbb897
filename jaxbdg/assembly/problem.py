"""A junction at t = 0, with all that the runs on it share."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbdg.arrays import dagger, round_up
from jaxbdg.assembly.layout import Layout
from jaxbdg.drive.controls import Control
from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.ensemble import Ensemble, bound_weights, ensemble
from jaxbdg.stationary.mesh import EnergyMesh
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.poles import Poles, fit_poles
from jaxbdg.stationary.quadrature import Stretch


class Problem:
    def __init__(
        self,
        system: OpenSystem,
        filling: Any = None,
        operators: dict[str, np.ndarray] | None = None,
        occupations: bool = False,
        feedback: Any = None,
    ) -> None:
        self.system, self.unit = system, system.nambu.unit
        self.bound = find_bound(system)
        self._weights = bound_weights(system, self.bound, filling)
        self._extras = operators or {}, self.bound.mirrored if occupations else None, feedback
        self._layouts: dict[tuple[Control, ...], Layout] = {}

    def layout(self, controls: tuple[Control, ...] = ()) -> Layout:
        if controls not in self._layouts:
            self._layouts[controls] = Layout(self.system, controls, *self._extras)
        return self._layouts[controls]

    def ensemble(self, mesh: EnergyMesh) -> Ensemble:
        return ensemble(self.system, self.bound, self._weights, mesh)

    def at_rest(self, tolerance: float) -> tuple[np.ndarray, Ensemble]:
        """The total and the bound observables in equilibrium, and the states that were summed."""
        system, layout = self.system, self.layout()
        states = self.ensemble(EnergyMesh(0.0, Stretch(0.0, system.norm + system.broadening + self.unit), tolerance))
        return layout.engine.readout.observables(layout.moments(states)[0], layout.at_rest), states

    def fit_leads(self, duration: float, reach: float, target: float) -> list[Poles]:
        """Each lead's poles, padded to a number that recurs, and followed by its end states."""
        fits = []
        for reservoir in self.system.reservoirs:
            fit, ends = fit_poles(reservoir, duration, reach, target), reservoir.end_couplings
            spare = _rung(len(fit.poles)) - len(fit.poles)
            poles = np.concatenate([fit.poles, np.full(spare, -1j * reach), reservoir.end_energies])
            absorb = np.vstack([np.pad(fit.absorb, ((0, spare), (0, 0))), dagger(ends)])
            emit = np.hstack([np.pad(fit.emit, ((0, 0), (0, spare))), ends])
            fits.append(replace(fit, poles=poles, absorb=absorb, emit=emit))
        return fits


def _rung(count: int) -> int:
    """The next of 8, 16, 24, 32, 48, 64, 96, ... Closer rungs would waste less work, and need more compilations."""
    return round_up(count or 1, max(8, 2 ** (max(count - 1, 1).bit_length() - 2)))
