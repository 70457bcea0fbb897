"""A junction at t = 0, with all that the runs on it share."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbdg._util import checks
from jaxbdg.drive.controls import Control
from jaxbdg.leads.fits import completed, fit_within
from jaxbdg.leads.poles import Poles, rung
from jaxbdg.stationary.bound import Bound, find_bound
from jaxbdg.stationary.contact import IdealContact
from jaxbdg.stationary.damped import find_excess
from jaxbdg.stationary.filled import Ensemble, bound_weights, ensemble, incomplete
from jaxbdg.stationary.mesh import EnergyMesh
from jaxbdg.stationary.open_system import OpenSystem, polarisation
from jaxbdg.stationary.overlaps import Pieces
from jaxbdg.stationary.quadrature import Stretch
from jaxbdg.stationary.thermal import Continuum
from jaxbdg.transient.contour.parts import PartLayout
from jaxbdg.transient.contour.splitting import Part, heaviest
from jaxbdg.transient.layout import Layout

_LOOSEST, _MARGIN = 1e-4, 100  # a looser sum would be no faster, and each digit adds only some five energies
_FINEST_MESH = 1e-13  # tolerance: beyond it, rounding splits the panels


class Problem:
    def __init__(
        self,
        system: OpenSystem,
        filling: Any = None,
        operators: dict[str, np.ndarray] | None = None,
        occupations: bool | Pieces = False,
        feedback: Any = None,
        keeps_dense: bool = False,
        needs_every_level: bool = True,
        parts: Sequence[Part] = (),
    ) -> None:
        """Thermal sums hold a level that was missed. A real mesh does not, and users count those that they name.

        With `parts`, it serves only the drive that keeps them apart.
        """
        self.system, self.unit, self.parts = system, system.nambu.unit, parts
        self.excess = None
        self.pieces = occupations if isinstance(occupations, Pieces) else None
        names_levels = occupations is not False or bool(filling)
        if names_levels and system.nambu.is_broadened:  # all states are then thermal sums, the dark ones too
            own = Pieces(system)
            self.pieces = own if occupations is True else self.pieces
            self.bound = Bound(system.no_states(), np.zeros(0), system.no_states())
            self.excess = find_excess(own, self.pieces, filling) if filling else None
            filling = None
        else:
            self.bound = find_bound(system, needs_every_level or names_levels or not system.nambu.is_thermal)
        self._weights = bound_weights(system, self.bound, filling)
        probed = self.bound.mirrored if occupations is True and self.pieces is None else self.pieces
        self._extras = operators or {}, probed, feedback, keeps_dense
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
        return (
            Continuum(self.system, self.bound.mirrored)
            if self.pieces is None
            else self.pieces.continuum(self.bound.mirrored)
        )

    @property
    def heaviest(self) -> OpenSystem:
        return heaviest(self.system, self.parts)

    def part_layouts(self, controls: tuple[Control, ...]) -> tuple[PartLayout, ...]:
        whole, levels = self.layout(controls), self.bound.mirrored
        return tuple(PartLayout(whole, part, levels, self.levels.occupations) for part in self.parts)

    def stationary_states(self, tolerance: float) -> Ensemble:
        return self.ensemble(EnergyMesh(0.0, Stretch(0.0, self.system.reach), tolerance))

    def equilibrium(self, tolerance: float) -> tuple[np.ndarray, float]:
        """The total and the bound observables before t = 0, and their estimated error."""
        first = min(tolerance, _LOOSEST) / _MARGIN
        values = self.at_rest(first)[0]
        for factor in (1e-1, 1e-2, 1e-3):
            coarser, (values, states) = values, self.at_rest(max(factor * first, 1e-15))
            error = float(self.layout().targets.distance(values - coarser)) + states.defect
            if error <= tolerance:
                return values, error
        is_lost = states.defect > error / 2
        checks.warn(
            f"The estimated error of the equilibrium is {error:.1e}, above the tolerance {tolerance:g}. "
            f"{incomplete(states) if is_lost else 'Raise tolerance, or widen the narrowest resonance'}."
        )
        return values, error

    def at_rest(self, accuracy: float) -> tuple[np.ndarray, Ensemble]:
        """The total and the bound observables before t = 0, and the states that were summed one by one."""
        layout = self.layout()
        if not self.system.nambu.inertia:
            return self._of_point_contact(accuracy), self.levels
        if self.system.nambu.is_thermal:
            states = self.levels
            moments = layout.thermal_moments(states, self.continuum.at_equal_times(accuracy))
            moments += layout.excess_moments(self.excess) if self.excess else 0
        else:
            states = self.stationary_states(max(accuracy, _FINEST_MESH))
            moments = layout.moments(states)
        return layout.engine.readout.observables(moments, layout.at_rest), states

    def _of_point_contact(self, accuracy: float) -> np.ndarray:
        layout, contact, energies = self.layout(), IdealContact(self.system.nambu), self.bound.states.energies
        values = layout.engine.readout.observables(contact.density * layout.moments(self.levels), layout.at_rest)
        carried = np.array([contact.level_current(energy) for energy in energies])
        change = self._weights - polarisation(energies, self.system.nambu.temperature)
        total = contact.supercurrent(accuracy) + contact.filling_current(accuracy) + change @ carried
        currents = total, self._weights @ carried
        values[:, layout.targets.currents] = np.outer(currents, [1, -1])
        return values

    def fit_leads(self, duration: float, reach: float, target: float) -> list[Poles]:
        """Each lead's poles, padded to a number that recurs, and followed by its end states."""
        leads = self.system.reservoirs
        fits = [fit_within(lead, duration, reach, target) for lead in leads]
        return [completed(fit.padded(rung(len(fit.poles))), lead) for fit, lead in zip(fits, leads)]
