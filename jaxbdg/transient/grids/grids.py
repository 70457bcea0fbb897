"""The first choice of time step and energy mesh, how they are refined, and the limits on their size."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbdg._util.machine import host_memory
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
_QUIET = (
    2.5  # the first cutoff, over the energies that the drive reaches. The noise of thinning falls as its power 3/2.
)
_PANEL_SHARE = 0.25  # of the tolerance, for each panel of the mesh

_THINNING_PAYS, _FOLLOWING_PAYS = 0.5, 1.2  # in rows: thinned to whole, and plain to following the step
_CHECK_DEEPER, _CHECK_TIGHTER, _CHECK_LONGER = 1.5, 4, 1.1  # a finer mesh: its cutoff, tolerance and duration
_TIGHTEST = 1e-12  # tolerance of a panel
_LEAST_DEPTH = 100  # of the cutoff, in 1 / the time for which a step is kept: less would not be cheaper
_COLUMNS_PER_EDGE, _COLUMNS_PER_PORT = 8, 20  # as found at the default tolerance
_HOST_SHARE = 0.8  # of its memory


@dataclass(frozen=True, eq=False)
class Grids:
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
        found = []
        for step, duration, visits in self.steps.by_size:
            stretch = self._stretch(step, duration, max(self.cutoff, self.least_depth * visits / duration))
            found.append((stretch, duration, stretch.cutoff < min(self.depth, np.pi / step)))
        return found

    def _stretch(self, step: float, duration: float, cutoff: float) -> Stretch:
        """Thinning brings noise, and following the step means a new mesh for each step. Both must save rows."""

        def length(stretch: Stretch) -> float:
            return -float(stretch.position(np.array(-self.depth)))

        whole = Stretch(min(self.depth, np.pi / step), 1 / duration, step / 2)
        thinned = Stretch(cutoff, cutoff / 2, step / 2)
        found = thinned if length(thinned) < _THINNING_PAYS * length(whole) else whole
        plain = Stretch(min(self.depth, UNTHINNED), whole.taper) if found is whole else replace(thinned, half_step=0.0)
        return plain if length(plain) < _FOLLOWING_PAYS * length(found) else found

    @property
    def is_thinned(self) -> bool:
        return any(is_thinned for *_, is_thinned in self._stretches)

    @property
    def mesh(self) -> EnergyMesh:
        stretches, durations, _ = zip(*self._stretches)
        blend = Blend(stretches, tuple(one / self.duration for one in durations))
        return EnergyMesh(self.margin * self.duration, blend if len(stretches) > 1 else stretches[0], self.tolerance)

    def deeper(self, factor: float) -> "Grids":
        return replace(self, cutoff=self.cutoff * factor, least_depth=self.least_depth * factor)

    def finer_mesh(self, deeper: float = _CHECK_DEEPER) -> "Grids":
        """A mesh that is finer in every respect."""
        tolerance = max(self.tolerance / _CHECK_TIGHTER, _TIGHTEST)
        return replace(self.deeper(deeper), tolerance=tolerance, margin=self.margin * _CHECK_LONGER)


def is_stuck(errors: Sequence[Any], patience: int = _PATIENCE) -> Any:
    """Whether the last so many errors, numbers or arrays, have all failed to fall below the one before them."""
    return len(errors) > patience and np.min(errors[-patience:], axis=0) > PROGRESS * errors[-patience - 1]


def first_grids(system: OpenSystem, drive: Survey, options: Options, is_only_drive: bool = True) -> Grids:
    """A bold guess, with one size of step. Steps that must serve other drives too only follow the jumps."""
    unit, duration, center = system.nambu.unit, drive.end, system.norm + system.broadening
    # An error grows as the drive, and as the fourth power of the step. What is faster than the gap is measured.
    strength = np.clip(drive.amplitude / unit, options.tolerance, 1) * Options.tolerance / options.tolerance
    angle = min(_FIRST_ANGLE / strength**0.25, _BOLDEST_ANGLE)
    scale = max(unit, drive.amplitude, drive.frequency / 3)
    allowed = min(duration / options.max_steps, _BOLDEST_ANGLE / scale)  # a mere guess must not be refused
    step = min(max(angle / scale, allowed), duration / CELL)
    freedom: Freedom = "fixed" if options.time_step else "free" if is_only_drive else "moving"
    reach = 2 * (unit + system.nambu.imbalance + drive.amplitude + min(drive.frequency, _HIGHEST * unit + center))
    cutoff = _QUIET * max(reach + unit, min(center, _DEEPEST * unit) + reach / 2)
    widths = (np.abs(lead.spectrum.bands).max(initial=0) for lead in system.reservoirs)
    return Grids(
        Steps(Pace(float(options.time_step or step)), drive.jumps, duration, freedom),
        cutoff=UNTHINNED if options.method == "contour" else options.cutoff or cutoff,
        least_depth=0 if options.cutoff else _LEAST_DEPTH,
        depth=np.inf if system.nambu.is_broadened else float(max([unit, *widths])),
        tolerance=_PANEL_SHARE * options.tolerance,
    )


def contour_columns(system: OpenSystem) -> int:
    """A guess, before anything is fitted, of the contour's rows and the columns of its Gram matrix."""
    edges = sum(len(lead.spectrum.edges) for lead in system.reservoirs)
    return 2 * system.size + _COLUMNS_PER_EDGE * edges + _COLUMNS_PER_PORT * len(system.contacts)


def passed_limit(system: OpenSystem, grids: Grids, outputs: int, options: Options) -> str | None:
    """Which limit the grids would pass, and how to lift it."""
    if (steps := grids.steps.count) > options.max_steps:
        return (
            f"{steps:,} time steps of up to {grids.steps.largest:.3g}, and the limit is {options.max_steps:,}. Raise "
            "max_steps, or shorten the run"
        )
    is_contour, amplitudes = options.method == "contour", system.size + len(system.contacts)
    rows = contour_columns(system) if is_contour else options.states or least_rows(system, grids.mesh)
    if too_many := too_many_rows(rows, options):
        return too_many
    # Two meshes, or a few samples of the correlation to each pole, with their working copies. Then some ten arrays of a
    # few observables a site at each node, and the drive.
    size = 16 * rows * amplitudes * (4 * amplitudes if is_contour else 12)
    size += 16 * 30 * outputs * (2 * system.center + 4) + 1000 * steps
    available = memory_limit(options)
    if size > available:
        return (
            f"about {size / 1e9:.3g} GB for {rows:,} rows and {outputs:,} output times, and the limit is "
            f"{available / 1e9:.3g} GB. Ask for fewer times or a shorter run, or raise max_memory (in bytes)"
        )
    return None


def too_many_rows(rows: int, options: Options) -> str | None:
    """The same for the rows alone. `excess` only guesses them, so this is asked again once they have been made."""
    if rows > options.max_rows:
        return f"at least {rows:,} rows, and the limit is {options.max_rows:,}. Raise max_rows, or shorten the run"
    return None


def memory_limit(options: Options) -> float:
    return options.max_memory or _HOST_SHARE * host_memory()
