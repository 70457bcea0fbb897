"""The first choice of time step and energy mesh, how they are refined, and the limits on their size."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxbdg.drive.survey import Survey
from jaxbdg.machine import host_memory
from jaxbdg.options import Options
from jaxbdg.stationary.mesh import EnergyMesh, least_rows
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.quadrature import Stretch

WIDE = 50  # a band of more than this many gaps is not followed through the first moments after a jump
UNTHINNED = 1e100  # a cutoff below every band
PROGRESS = 0.7  # an error that keeps more than this of its size has not fallen
_PATIENCE = 3  # refinements in a row, because the error of a thinned mesh is noisy

# The first grids. Bolder ones are cheaper if they hold, and cost a further round if they do not.
_FIRST_ANGLE = 0.1  # by which a step turns the gap or the drive
_FAST_ANGLE = 2  # by which it may turn the center and narrow bands
_FASTEST, _DEEPEST, _HIGHEST = 100, 20, 10  # in gaps: what counts of the center for step and cutoff, and of a frequency
_DRIFT_FROM = 120  # a longer run, in 1 / gap, starts from a smaller step, because phases drift as duration · step⁴
_MOST_DRIFT = 0.7  # but by no more than this factor
_LONG_DEEPER = 1.3  # and from a deeper cutoff, being too dear to repeat for the noise of thinning
_PANEL_SHARE = 0.25  # of the tolerance, for each panel of the mesh

_THINNING_PAYS, _FOLLOWING_PAYS = 0.7, 1.2  # in rows: thinned to whole, and plain to following the step
_CHECK_DEEPER, _CHECK_TIGHTER, _CHECK_LONGER = 1.5, 4, 1.1  # a finer mesh: its cutoff, tolerance and duration
_TIGHTEST = 1e-12  # tolerance of a panel
_LEAST_STEPS, _LEAST_DEPTH = 32, 100  # of a short run, the depth in 1 / duration: fewer would not be cheaper
_COLUMNS_PER_EDGE, _COLUMNS_PER_PORT = 8, 20  # as found at the default tolerance
_HOST_SHARE = 0.8  # of its memory


@dataclass(frozen=True)
class Grids:
    duration: float
    step: float  # the finest
    cutoff: float
    depth: float  # of the deepest state
    tolerance: float  # of each panel of the mesh. The contour method tightens its fits with it.
    margin: float = 1.0  # the mesh resolves this multiple of the duration

    @property
    def stretch(self) -> Stretch:
        """Thinning brings noise, and following the step means a new mesh for each step. Both must save rows."""

        def length(stretch: Stretch) -> float:
            return -float(stretch.position(np.array(-self.depth)))

        whole = Stretch(min(self.depth, np.pi / self.step), 1 / self.duration, self.step / 2)
        thinned = Stretch(self.cutoff, self.cutoff / 2, self.step / 2)
        found = thinned if length(thinned) < _THINNING_PAYS * length(whole) else whole
        plain = Stretch(min(self.depth, UNTHINNED), whole.taper) if found is whole else replace(thinned, half_step=0.0)
        return plain if length(plain) < _FOLLOWING_PAYS * length(found) else found

    @property
    def is_thinned(self) -> bool:
        return self.stretch.cutoff < min(self.depth, np.pi / self.step)

    @property
    def mesh(self) -> EnergyMesh:
        return EnergyMesh(self.margin * self.duration, self.stretch, self.tolerance)

    @property
    def steps(self) -> int:
        return math.ceil(self.duration / self.step)

    def finer_mesh(self, deeper: float = _CHECK_DEEPER) -> "Grids":
        """A mesh that is finer in every respect."""
        tolerance = max(self.tolerance / _CHECK_TIGHTER, _TIGHTEST)
        return replace(self, cutoff=self.cutoff * deeper, tolerance=tolerance, margin=self.margin * _CHECK_LONGER)

    def shortened(self, duration: float, options: Options) -> "Grids":
        """For a run that is so short that few steps and rows can resolve far more."""
        step = options.time_step or self.step / 2 ** max(0, math.ceil(math.log2(_LEAST_STEPS * self.step / duration)))
        return replace(
            self, duration=duration, step=step, cutoff=options.cutoff or max(self.cutoff, _LEAST_DEPTH / duration)
        )


def is_stuck(errors: list[float], patience: int = _PATIENCE) -> bool:
    return len(errors) > patience and min(errors[-patience:]) > PROGRESS * errors[-patience - 1]


def half_widths(system: OpenSystem) -> list[float]:
    """How far each lead's continuum reaches."""
    return [float(np.abs(one.spectrum.bands).max(initial=0)) for one in system.reservoirs]


def has_wide_band(system: OpenSystem) -> bool:
    return 2 * max(half_widths(system), default=0) > WIDE * system.nambu.unit


def first_grids(system: OpenSystem, drive: Survey, duration: float, options: Options) -> Grids:
    unit, tolerance = system.nambu.unit, options.tolerance
    center = system.norm + system.broadening
    # The first step roughly follows the center and the narrow bands. What is faster is measured, and seldom matters.
    fastest = [min(center, _FASTEST * unit), *(width for width in half_widths(system) if 2 * width <= WIDE * unit)]
    drift = float(np.clip((_DRIFT_FROM / (duration * unit)) ** 0.25, _MOST_DRIFT, 1))
    step = min(
        _FIRST_ANGLE * drift / max(unit, drive.amplitude, drive.frequency / 3), _FAST_ANGLE / max(*fastest, unit)
    )
    reach = 2 * (unit + system.nambu.imbalance + drive.amplitude + min(drive.frequency, _HIGHEST * unit + center))
    cutoff = max(reach + unit, min(center, _DEEPEST * unit) + reach / 2)
    if drift < 1:
        cutoff *= _LONG_DEEPER
    if options.method == "contour":
        cutoff = UNTHINNED
    depth = np.inf if system.nambu.is_broadened else max([unit, *half_widths(system)])
    return Grids(duration, step, cutoff, depth, _PANEL_SHARE * tolerance).shortened(duration, options)


def contour_columns(system: OpenSystem) -> int:
    """A guess, before anything is fitted, of the contour's rows and the columns of its Gram matrix."""
    edges = sum(len(lead.spectrum.edges) for lead in system.reservoirs)
    return 2 * system.size + _COLUMNS_PER_EDGE * edges + _COLUMNS_PER_PORT * len(system.contacts)


def excess(system: OpenSystem, grids: Grids, outputs: int, options: Options) -> str | None:
    """Which limit the grids would pass, and how to lift it."""
    if grids.steps > options.max_steps:
        return (
            f"{grids.steps:,} time steps of {grids.step:.3g}, and the limit is {options.max_steps:,}. Raise max_steps, "
            "or shorten the run"
        )
    is_contour, amplitudes = options.method == "contour", system.size + len(system.contacts)
    rows = contour_columns(system) if is_contour else options.states or least_rows(system, grids.mesh)
    if too_many := excess_rows(rows, options):
        return too_many
    # Two meshes, or a few samples of the correlation to each pole, with their working copies. Then some ten arrays of a
    # few observables a site at each node, and the drive.
    size = 16 * rows * amplitudes * (4 * amplitudes if is_contour else 12)
    size += 16 * 30 * outputs * (2 * system.center + 4) + 1000 * grids.steps
    available = memory_limit(options)
    if size > available:
        return (
            f"about {size / 1e9:.3g} GB for {rows:,} rows and {outputs:,} output times, and the limit is "
            f"{available / 1e9:.3g} GB. Ask for fewer times or a shorter run, or raise max_memory (in bytes)"
        )
    return None


def excess_rows(rows: int, options: Options) -> str | None:
    """The same for the rows alone. `excess` only guesses them, so this is asked again once they have been made."""
    if rows > options.max_rows:
        return f"at least {rows:,} rows, and the limit is {options.max_rows:,}. Raise max_rows, or shorten the run"
    return None


def memory_limit(options: Options) -> float:
    return options.max_memory or _HOST_SHARE * host_memory()
