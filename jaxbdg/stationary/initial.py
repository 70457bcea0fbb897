"""A junction at t = 0: its levels and their filling, what is observed of it, and its equilibrium.

At rest an observable O is Σ_levels f_n <n|O|n> + ∫ dE f(E) tr O A(E), where A is the spectral density of the continuum.
If one Fermi function fills all leads, the integral is a sum over imaginary energies (`thermal`). Otherwise it is taken
over scattering states on the real axis (`mesh`).
"""

import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Complex, Int

from jaxbdg._util import checks
from jaxbdg.drive.controls import Control
from jaxbdg.drive.hamiltonian import DrivenHamiltonian
from jaxbdg.drive.targets import Followed, Targets
from jaxbdg.stationary.bound import Bound, find_bound
from jaxbdg.stationary.contact import IdealContact
from jaxbdg.stationary.damped import find_excess
from jaxbdg.stationary.filled import FilledStates, FillingRule, bound_weights, fill_states, incomplete
from jaxbdg.stationary.mean_fields import FieldMap
from jaxbdg.stationary.mesh import EnergyMesh
from jaxbdg.stationary.open_system import OpenSystem, polarisation
from jaxbdg.stationary.overlaps import Pieces
from jaxbdg.stationary.quadrature import Stretch
from jaxbdg.stationary.reader import MomentReader
from jaxbdg.stationary.thermal import LOOSEST_SUM, Continuum

_MARGIN = 100  # between the tolerance and the accuracy of the first sum. Each digit adds only some five energies.
_TIGHTER = 1e-1, 1e-2, 1e-3  # times the accuracy of the first sum: those of the sums that check it
_FINEST_SUM, _FINEST_MESH = 1e-15, 1e-13  # accuracies beyond which only rounding is left


class InitialState:
    """All that the equilibrium of a junction and the runs that start from it share.

    Args:
        system: the junction, with the mean fields of its equilibrium built in.
        filling: {level: occupation} for the levels that are not thermal.
        operators: {name: matrices} of further observables.
        occupations: True to follow the junction's own levels, or the pieces of another junction's.
        field_map: the interaction, if there is one.
        needs_every_level: whether to search thoroughly. Thermal sums still hold a level that was missed, as part of the
            continuum. A mesh of real energies does not, and users count the levels that they name.
        max_energy: beyond which the junction's own levels are not followed.
        coherent: those of the followed levels whose whole density matrix is observed.
    """

    def __init__(
        self,
        system: OpenSystem,
        filling: Mapping[int, float] | FillingRule | None = None,
        operators: dict[str, np.ndarray] | None = None,
        occupations: bool | Pieces = False,
        field_map: FieldMap | None = None,
        needs_every_level: bool = True,
        max_energy: float = np.inf,
        coherent: tuple[int, ...] = (),
    ) -> None:
        self.system, self.unit, self.operators, self.field_map = system, system.nambu.unit, operators or {}, field_map
        self.excess, self._coherent = None, coherent
        self.pieces = occupations if isinstance(occupations, Pieces) else None
        names_levels = occupations is not False or bool(filling)
        self._is_thorough = needs_every_level or names_levels or not system.nambu.is_thermal
        if names_levels and system.nambu.is_broadened:  # all states are then thermal sums, the dark ones too
            damped = Pieces(system, max_energy=max_energy)
            filling = filling.of(damped.sharp, damped.levels) if isinstance(filling, FillingRule) else filling
            self.pieces = damped if occupations is True else self.pieces
            self.bound = Bound(system.no_states(), np.zeros(0), system.no_states())
            self.excess = find_excess(damped, self.pieces, filling) if filling else None
            filling = None
        else:
            self.bound = find_bound(system, self._is_thorough)
            filling = filling.of(system, self.bound.mirrored) if isinstance(filling, FillingRule) else filling
        self._weights = bound_weights(system, self.bound, filling)
        # The levels whose overlaps with every state are followed.
        self.probed = (
            self.bound.mirrored.up_to(max_energy) if occupations is True and self.pieces is None else self.pieces
        )

    def with_every_level(self) -> "InitialState":
        """The same state at rest after a thorough search, which is itself unless that finds further levels."""
        if self._is_thorough or len(find_bound(self.system).mirrored) == len(self.bound.mirrored):
            return self
        return InitialState(self.system, operators=self.operators, field_map=self.field_map)

    @property
    def levels(self) -> FilledStates:
        """The bound states alone, with their filling."""
        return FilledStates(self.bound.states, self._weights, self.bound.share, defect=0.0)

    def on_mesh(self, mesh: EnergyMesh) -> FilledStates:
        """The bound states, followed by the scattering states on this mesh."""
        return fill_states(self.system, self.bound, self._weights, mesh)

    @functools.cached_property
    def continuum(self) -> Continuum:
        """The thermal sums over all states but the bound ones."""
        if self.pieces is None:
            return Continuum(self.system, self.bound.mirrored)
        return self.pieces.continuum(self.bound.mirrored)

    def under(
        self, controls: tuple[Control, ...], observed: tuple[str, ...] | None = None
    ) -> tuple[DrivenHamiltonian, Targets]:
        """The Hamiltonian and the observables as entries, for a drive that acts on these places. See `Targets`."""
        nambu, followed = self.system.nambu, None
        if isinstance(self.probed, Pieces):
            followed = Followed(len(self.probed.levels), len(self.probed), self.probed.angles, self._coherent)
        elif self.probed is not None:
            followed = Followed(len(self.probed), len(self.probed), None, self._coherent)
        driven = DrivenHamiltonian(nambu, controls, interacting=self.field_map is not None)
        return driven, Targets(nambu, controls, driven, self.operators, followed, observed=observed)

    def reader(self, targets: Targets, place: Int[np.ndarray, " center"], size: int) -> MomentReader:
        """The reader of these observables, for a center of `size` places that stores its orbitals at `place`."""
        probes = 0 if self.probed is None else len(self.probed)
        readout, constant = targets.readout(np.append(place, size + np.arange(probes + 2 * len(self.system.contacts))))
        return MomentReader(self.system, readout, constant, place, size, probes, self.pieces)

    @property
    def targets(self) -> Targets:
        """The observables without a drive, in whose order `equilibrium` and `at_rest` return their values."""
        return self._undriven[1]

    def equilibrium(self, tolerance: float) -> tuple[Complex[np.ndarray, "2 observables"], float]:
        """The total and the bound observables before t = 0, and their error. Warns if that exceeds the tolerance."""
        first = min(tolerance, LOOSEST_SUM) / _MARGIN
        values = self.at_rest(first)[0]
        for factor in _TIGHTER:
            coarser, (values, states) = values, self.at_rest(max(factor * first, _FINEST_SUM))
            error = float(self.targets.distance(values - coarser)) + states.defect
            if error <= tolerance:
                return values, error
        is_lost = states.defect > error / 2
        checks.warn(
            f"The estimated error of the equilibrium is {error:.1e}, above the tolerance {tolerance:g}. "
            f"{incomplete(states) if is_lost else 'Raise tolerance, or widen the narrowest resonance'}."
        )
        return values, error

    def at_rest(self, accuracy: float) -> tuple[Complex[np.ndarray, "2 observables"], FilledStates]:
        """The same observables from one sum of this accuracy, and the states that it has summed one by one."""
        driven, _, reader = self._undriven
        if self.system.nambu.is_point_contact:
            return self._of_point_contact(accuracy), self.levels
        if self.system.nambu.is_thermal:
            states = self.levels
            moments = reader.thermal_moments(states, self.continuum.at_equal_times(accuracy))
            moments += reader.excess_moments(self.excess) if self.excess else 0
        else:
            states = self.stationary_states(max(accuracy, _FINEST_MESH))
            moments = reader.moments(states)
        return np.asarray(reader.readout.observables(moments, driven.at_rest())), states

    def stationary_states(self, tolerance: float) -> FilledStates:
        """All states, on a mesh that has no phase exp(-iEt) to resolve."""
        return self.on_mesh(EnergyMesh(0.0, Stretch(0.0, self.system.reach), tolerance))

    @functools.cached_property
    def _undriven(self) -> tuple[DrivenHamiltonian, Targets, MomentReader]:
        """What `under` and `reader` give without a drive, and with the orbitals in their own order."""
        driven, targets = self.under(())
        return driven, targets, self.reader(targets, np.arange(self.system.center), self.system.center)

    def _of_point_contact(self, accuracy: float) -> Complex[np.ndarray, "2 observables"]:
        """The observables of an ideal contact, from the closed forms of `IdealContact`."""
        (driven, targets, reader), energies = self._undriven, self.bound.states.energies
        contact = IdealContact(self.system.nambu)
        values = np.array(reader.readout.observables(contact.density * reader.moments(self.levels), driven.at_rest()))
        carried = np.array([contact.level_current(energy) for energy in energies])
        beyond_thermal = self._weights - polarisation(energies, self.system.nambu.temperature)
        total = contact.supercurrent(accuracy) + contact.filling_current(accuracy) + beyond_thermal @ carried
        values[:, targets.currents] = np.outer([total, self._weights @ carried], [1, -1])
        return values
