"""The grids of a run: its time steps and its energy mesh, and their first choice.

The mesh matters only to the states method. It is thinned below a `cutoff`, where states follow the drive adiabatically.
The numbers here set the first guess and so the speed. The estimate of the error does not rely on them.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import Survey, survey
from jaxbdg.stationary.mesh import EnergyMesh
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.quadrature import Blend, Stretch
from jaxbdg.transient.grids.cells import CELL, Pace
from jaxbdg.transient.grids.steps import Freedom, Steps
from jaxbdg.transient.options import Options

UNTHINNED = 1e100  # a cutoff below every band
PROGRESS = 0.7  # an error that keeps more than this of its size has not fallen
_PATIENCE = 3  # refinements in a row, because the error of a thinned mesh is noisy

# The first grids. Bolder ones are cheaper if they hold, and cost a further round if they do not.
_FIRST_ANGLE = 0.095  # by which a step turns the gap or the drive: what a dot needs at 1e-3 under a bias of one gap
_BOLDEST_ANGLE = 0.2  # under a weak drive. The coarsest run must still follow the gap.
_SINGLE_ANGLE = 0.2  # by which a step turns the drive of single states, at 1e-3. Levels keep their phase in any step.
_RINGING_ANGLE = 2.0  # by which an exponential step turns the highest energy of the center, at 1e-3
_SLOWEST = 0.25  # of the gap: a slower drive of levels counts as so fast
_DEEPEST = 20  # gaps: energies of the center count toward the first cutoff up to this
_HIGHEST = 10  # gaps beyond the center's energies: a frequency of the drive counts up to this
_QUIET = 2.5  # the first cutoff, over the energies that the drive reaches. Thinning's noise falls as its power 3/2.
_PANEL_SHARE = 0.25  # of the tolerance, for each panel of the mesh

_THINNING_PAYS = 0.5  # a mesh is thinned only if it then has less than this share of the whole mesh's rows
_FOLLOWING_PAYS = 1.2  # it follows the step only if one that does not would have this many times its rows
_CHECK_DEEPER, _CHECK_TIGHTER, _CHECK_LONGER = 1.5, 4, 1.1  # a finer mesh: its cutoff, tolerance and duration
_MOST_RUNGS = 3  # that are climbed at once
_TIGHTEST = 1e-12  # tolerance of a panel
_LEAST_DEPTH = 100  # of the cutoff, in 1 / the time for which a step is kept: less would not be cheaper


@dataclass(frozen=True, eq=False)
class Grids:
    """All that refinement can change."""

    steps: Steps
    cutoff: float
    least_depth: float  # of the cutoff, in 1 / the time for which a step is kept
    depth: float  # of the deepest state
    tolerance: float  # of each panel of the mesh. Methods without one tighten their fits with it.
    margin: float = 1.0  # the mesh resolves this multiple of the duration

    RUNG = 10  # Methods without a mesh have a ladder of fits, each with a target that is so many times tighter.

    @property
    def duration(self) -> float:
        return self.steps.end

    @functools.cached_property
    def _stretches(self) -> list[tuple[Stretch, float, bool]]:
        """For each size of the step, to within a factor of 2: its spread of nodes, its time, and whether it thins."""
        stretches = []
        for step, duration, visits in self.steps.by_size:
            stretch = self._stretch(step, duration, max(self.cutoff, self.least_depth * visits / duration))
            stretches.append((stretch, duration, stretch.cutoff < min(self.depth, np.pi / step)))
        return stretches

    def _stretch(self, step: float, duration: float, cutoff: float) -> Stretch:
        """The cheapest spread of nodes for one size of the step, which is kept for this duration.

        Thinning brings noise, and following the step means a new mesh for each step. So either is taken only if it
        saves rows.
        """

        def length(stretch: Stretch) -> float:
            return -float(stretch.position(np.array(-self.depth)))

        whole = Stretch(min(self.depth, np.pi / step), 1 / duration, step / 2)
        thinned = Stretch(cutoff, cutoff / 2, step / 2)
        cheaper = thinned if length(thinned) < _THINNING_PAYS * length(whole) else whole
        if cheaper is whole:
            plain = Stretch(min(self.depth, UNTHINNED), whole.taper)
        else:
            plain = replace(thinned, half_step=0.0)
        return plain if length(plain) < _FOLLOWING_PAYS * length(cheaper) else cheaper

    @property
    def is_thinned(self) -> bool:
        """Whether the mesh leaves deep states unresolved, which adds noise to all observables."""
        return any(is_thinned for *_, is_thinned in self._stretches)

    @property
    def mesh(self) -> EnergyMesh:
        """The energy mesh that resolves these steps."""
        stretches, durations, _ = zip(*self._stretches)
        blend = Blend(stretches, tuple(duration / self.duration for duration in durations))
        return EnergyMesh(self.margin * self.duration, blend if len(stretches) > 1 else stretches[0], self.tolerance)

    def deeper(self, factor: float) -> "Grids":
        """The grids with a cutoff that is so many times deeper."""
        return replace(self, cutoff=self.cutoff * factor, least_depth=self.least_depth * factor)

    def rung(self, first: "Grids") -> int:
        """How many rungs the fits of these grids are above those of the `first`."""
        return round(math.log(first.tolerance / self.tolerance, self.RUNG))

    def higher_rung(self, excess: float) -> "Grids":
        """The grids of a rung that is tighter by about this factor."""
        rungs = int(np.clip(np.ceil(math.log(excess, self.RUNG)), 1, _MOST_RUNGS))
        return replace(self, tolerance=self.tolerance / self.RUNG**rungs)

    def finer_mesh(self, deeper: float = _CHECK_DEEPER) -> "Grids":
        """The grids with a mesh that is finer in every respect, and with a cutoff that is so many times `deeper`."""
        tolerance = max(self.tolerance / _CHECK_TIGHTER, _TIGHTEST)
        return replace(self.deeper(deeper), tolerance=tolerance, margin=self.margin * _CHECK_LONGER)


def is_stuck(errors: Sequence[Any], patience: int = _PATIENCE) -> Any:
    """Whether the last so many errors, numbers or arrays, have all failed to fall below the one before them."""
    return len(errors) > patience and np.min(errors[-patience:], axis=0) > PROGRESS * errors[-patience - 1]


def survey_for(options: Options, signals: Signals, unit: float) -> Survey:
    """The `survey` of a drive. Single states feel a tone far below the tolerance, if it is resonant for a long run."""
    return survey(signals, unit, options.tolerance / max(signals.end * unit * options.traits.keeps_phases, 1))


def first_grids(system: OpenSystem, drive: Survey, options: Options, is_only_drive: bool = True) -> Grids:
    """A bold guess, with one size of step. Unless this `is_only_drive`, the steps depend only on the jumps."""
    unit, duration, center = system.nambu.unit, drive.end, system.norm + system.broadening
    # An error grows as the drive, and as the fourth power of the step. What is faster than the gap is measured.
    strength = np.clip(drive.amplitude / unit, options.tolerance, 1) * Options.tolerance / options.tolerance
    angle = min(_FIRST_ANGLE / strength ** (1 / 4), _BOLDEST_ANGLE)
    scale = max(unit, drive.amplitude, drive.frequency / 3)
    if options.traits.keeps_phases:
        angle = _SINGLE_ANGLE * (options.tolerance / Options.tolerance) ** (1 / 4)
        scale = max(_SLOWEST * unit if options.packets is None else unit, drive.amplitude, drive.frequency)
    if options.traits.is_exponential:  # what rings in the center is never damped, and has to be interpolated
        angle = min(
            angle, _RINGING_ANGLE * (options.tolerance / Options.tolerance) ** (1 / 4) * scale / max(center, scale)
        )
    allowed = min(duration / options.max_steps, _BOLDEST_ANGLE / scale)  # a mere guess must not be refused
    step = min(max(angle / scale, allowed), duration / CELL)
    freedom: Freedom = "fixed" if options.time_step else "free" if is_only_drive else "moving"
    reach = 2 * (unit + system.nambu.imbalance + drive.amplitude + min(drive.frequency, _HIGHEST * unit + center))
    cutoff = _QUIET * max(reach + unit, min(center, _DEEPEST * unit) + reach / 2)
    return Grids(
        Steps(Pace(float(options.time_step or step)), drive.jumps, duration, freedom),
        cutoff=options.cutoff or cutoff if options.traits.has_mesh else UNTHINNED,
        least_depth=0 if options.cutoff else _LEAST_DEPTH,
        depth=np.inf if system.nambu.is_broadened else max(unit, system.band_reach),
        tolerance=_PANEL_SHARE * options.tolerance,
    )
