"""The grids of a run: its time steps and its energy mesh. Their first choice, and the limits on their size.

The mesh matters only to the states method. It is thinned below a `cutoff`, where states follow the drive adiabatically.
The numbers here set the first guess and so the speed. The estimate of the error does not rely on them.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbdg._util.machine import COMPLEX, host_memory, in_gigabytes
from jaxbdg.drive.survey import Survey
from jaxbdg.stationary.mesh import EnergyMesh, least_rows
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
_DEEPEST, _HIGHEST = 20, 10  # in gaps: what counts for the cutoff of the center, and of a frequency
_QUIET = 2.5  # the first cutoff, over the energies that the drive reaches. Thinning's noise falls as its power 3/2.
_PANEL_SHARE = 0.25  # of the tolerance, for each panel of the mesh

_THINNING_PAYS, _FOLLOWING_PAYS = 0.5, 1.2  # in rows: thinned to whole, and plain to following the step
_CHECK_DEEPER, _CHECK_TIGHTER, _CHECK_LONGER = 1.5, 4, 1.1  # a finer mesh: its cutoff, tolerance and duration
_TIGHTEST = 1e-12  # tolerance of a panel
_LEAST_DEPTH = 100  # of the cutoff, in 1 / the time for which a step is kept: less would not be cheaper
_COLUMNS_PER_EDGE, _COLUMNS_PER_PORT = 8, 20  # as found at the default tolerance
_HOST_SHARE = 0.8  # of its memory
# The guess of the host's memory, with working copies.
_SAMPLES_PER_POLE, _COPIES_OF_ROWS = 4, 12  # samples of the correlation, or arrays of the states of two meshes
_COPIES_OF_OUTPUTS = 30  # arrays of a few observables for each site, at the nodes around an output time
_BYTES_PER_STEP = 1000  # for the drive's table


@dataclass(frozen=True, eq=False)
class Grids:
    """All that refinement can change."""

    steps: Steps
    cutoff: float
    least_depth: float  # of the cutoff, in 1 / the time for which a step is kept
    depth: float  # of the deepest state
    tolerance: float  # of each panel of the mesh. The contour method tightens its fits with it.
    margin: float = 1.0  # the mesh resolves this multiple of the duration

    @property
    def duration(self) -> float:
        return self.steps.end

    @functools.cached_property
    def _stretches(self) -> list[tuple[Stretch, float, bool]]:
        """For each size of the step, to within a factor of 2: its stretch, its time, and whether it thins the mesh."""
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
        plain = (
            Stretch(min(self.depth, UNTHINNED), whole.taper) if cheaper is whole else replace(thinned, half_step=0.0)
        )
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

    def finer_mesh(self, deeper: float = _CHECK_DEEPER) -> "Grids":
        """The grids with a mesh that is finer in every respect, and with a cutoff that is so many times `deeper`."""
        tolerance = max(self.tolerance / _CHECK_TIGHTER, _TIGHTEST)
        return replace(self.deeper(deeper), tolerance=tolerance, margin=self.margin * _CHECK_LONGER)


def is_stuck(errors: Sequence[Any], patience: int = _PATIENCE) -> Any:
    """Whether the last so many errors, numbers or arrays, have all failed to fall below the one before them."""
    return len(errors) > patience and np.min(errors[-patience:], axis=0) > PROGRESS * errors[-patience - 1]


def first_grids(system: OpenSystem, drive: Survey, options: Options, is_only_drive: bool = True) -> Grids:
    """A bold guess, with one size of step. Unless this `is_only_drive`, the steps depend only on the jumps."""
    unit, duration, center = system.nambu.unit, drive.end, system.norm + system.broadening
    # An error grows as the drive, and as the fourth power of the step. What is faster than the gap is measured.
    strength = np.clip(drive.amplitude / unit, options.tolerance, 1) * Options.tolerance / options.tolerance
    angle = min(_FIRST_ANGLE / strength ** (1 / 4), _BOLDEST_ANGLE)
    scale = max(unit, drive.amplitude, drive.frequency / 3)
    allowed = min(duration / options.max_steps, _BOLDEST_ANGLE / scale)  # a mere guess must not be refused
    step = min(max(angle / scale, allowed), duration / CELL)
    freedom: Freedom = "fixed" if options.time_step else "free" if is_only_drive else "moving"
    reach = 2 * (unit + system.nambu.imbalance + drive.amplitude + min(drive.frequency, _HIGHEST * unit + center))
    cutoff = _QUIET * max(reach + unit, min(center, _DEEPEST * unit) + reach / 2)
    return Grids(
        Steps(Pace(float(options.time_step or step)), drive.jumps, duration, freedom),
        cutoff=UNTHINNED if options.method == "contour" else options.cutoff or cutoff,
        least_depth=0 if options.cutoff else _LEAST_DEPTH,
        depth=np.inf if system.nambu.is_broadened else max(unit, system.band_reach),
        tolerance=_PANEL_SHARE * options.tolerance,
    )


def contour_columns(system: OpenSystem) -> int:
    """A guess, before anything is fitted, of the contour's rows and the columns of its Gram matrix."""
    edges = sum(len(lead.spectrum.edges) for lead in system.reservoirs)
    return 2 * system.size + _COLUMNS_PER_EDGE * edges + _COLUMNS_PER_PORT * len(system.contacts)


def passed_limit(system: OpenSystem, grids: Grids, outputs: int, options: Options) -> str | None:
    """The user's limit that these grids would pass, and how to lift it, or None. The rows are only guessed."""
    if (steps := grids.steps.count) > options.max_steps:
        return (
            f"{steps:,} time steps of up to {grids.steps.largest:.3g}, and the limit is {options.max_steps:,}. Raise "
            "max_steps, or shorten the run"
        )
    is_contour, amplitudes = options.method == "contour", system.size + len(system.contacts)
    rows = contour_columns(system) if is_contour else options.states or least_rows(system, grids.mesh)
    if too_many := too_many_rows(rows, options):
        return too_many
    size = COMPLEX * rows * amplitudes * (_SAMPLES_PER_POLE * amplitudes if is_contour else _COPIES_OF_ROWS)
    size += COMPLEX * _COPIES_OF_OUTPUTS * outputs * (2 * system.center + 4) + _BYTES_PER_STEP * steps
    available = memory_limit(options)
    if size > available:
        return (
            f"about {in_gigabytes(size)} for {rows:,} rows and {outputs:,} output times, and the limit is "
            f"{in_gigabytes(available)}. Ask for fewer times or a shorter run, or raise max_memory (in bytes)"
        )
    return None


def too_many_rows(rows: int, options: Options) -> str | None:
    """The same for the rows alone, which is asked again once they have been made."""
    if rows > options.max_rows:
        return f"at least {rows:,} rows, and the limit is {options.max_rows:,}. Raise max_rows, or shorten the run"
    return None


def memory_limit(options: Options) -> float:
    """The bytes that a run may take on the host."""
    return options.max_memory or _HOST_SHARE * host_memory()
