"""The noise at zero frequency of a junction at rest, whose leads may have their own Fermi functions.

With the operators of `border`, and the densities ρ< and ρ> of the filled and of the empty scattering states,

    S_a = 2πg ∫ dE tr J_a ρ< J_a ρ>.

The integrand is even in E. An undamped level that is neither full nor empty keeps its current for ever, which is a peak
of no width at zero frequency.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, dagger, namespace
from jaxbdg._util.compiling import program
from jaxbdg.periodic.quadrature import TIGHTEST, thermal_cuts
from jaxbdg.response.border import Border
from jaxbdg.response.levels import PlannedBorderLevels, thermal_reach
from jaxbdg.response.paths import Integrals, Path, Values
from jaxbdg.stationary.open_system import OpenSystem, fermi_function
from jaxbdg.system.junction import Junction
from jaxbdg.system.nambu import to_nambu

_BEYOND = 0.01  # of the energy scale, by which the range exceeds the last Fermi level, which can then move


class NoiseAtRest:
    """The noise of one lead of a plain junction. Raises `NoSteadyState` if a level makes it infinite.

    Attributes:
        value, error, allowed: the noise, its estimated error, and the error that the tolerance allows.
    """

    def __init__(self, junction: Junction, lead: str, tolerance: float) -> None:
        nambu = to_nambu(junction)
        self._junction, self._system, self._scale = junction, OpenSystem.unsplit(nambu), 4 * np.pi * nambu.degeneracy
        border, index, unit = Border.plain(self._system), nambu.lead_names.index(lead), nambu.unit
        highest = thermal_reach(nambu) + _BEYOND * unit
        levels = PlannedBorderLevels(junction, nambu, border, highest, None)
        _, amplitudes, occupations = levels.plain
        carried = np.abs(dagger(amplitudes) @ border.currents[index] @ amplitudes) ** 2 * levels.is_degenerate
        if occupations @ carried @ (1 - occupations) > (TIGHTEST * unit) ** 2:
            raise checks.NoSteadyState(
                "noise: it is infinite at zero frequency, because an undamped level that carries a current is neither "
                "full nor empty. Give the leads a small dynes, which is how such a level forgets its state."
            )

        def allowed(values: np.ndarray) -> Any:
            return np.maximum(tolerance * np.abs(values[:, 0]), TIGHTEST * unit / self._scale)

        warmest = max(filling.temperature for filling in nambu.fillings)
        self._numbers = np.array([index]), np.array([nambu.imbalance]), np.array([warmest])
        poles = np.asarray(levels.plain.energies)
        path = Path(
            0.0, highest, np.asarray(_marks(border)), thermal_cuts(nambu.fillings), poles, np.full(len(poles), -1)
        )
        self._integral = Integrals(_density, border, self._numbers, [path], self._system, on_continuum=True)
        while self._integral.refine(allowed(self._integral.values)):
            pass
        found = self._integral.values[:, 0].real, self._integral.errors, allowed(self._integral.values)
        self.value, self.error, self.allowed = (self._scale * own.item() for own in found)

    def traced(self, junction: Junction) -> Float[AnyArray, ""]:
        """The noise of a junction that has the planned numbers, which may carry derivatives."""
        border, _ = Border.traced(junction, self._junction, self._system)
        return self._scale * self._integral.traced(border, self._numbers, _traced_marks(border)[None])[0, 0].real


def _marks(border: Border) -> Float[AnyArray, " marks"]:
    """The band edges and the Fermi levels."""
    marks = border.edges(), border.fermi_levels()
    return namespace(marks).concatenate(marks)


_traced_marks = program(_marks)


def _density(border: Border, energies: Float[AnyArray, " k"], numbers: tuple[AnyArray, ...]) -> Values:
    """tr J ρ< J ρ>. A resonance that is too narrow to show in it still does in 𝒢, wherever it can be occupied."""
    (index, imbalance, warmest), (resolvent, states) = numbers, border.with_states(energies)
    current = border.currents[index.astype(int)]
    filled, empty = current @ states
    terms, through = filled * empty.mT, current @ resolvent
    occupied = fermi_function(energies - imbalance, warmest[0])
    probes = occupied * (through * through.mT).sum(axis=(1, 2)) / np.pi**2
    return Values(terms.sum(axis=(1, 2))[:, None], abs(terms).sum(axis=(1, 2)), probes[:, None])
