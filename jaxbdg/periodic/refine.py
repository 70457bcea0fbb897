"""The steady state to a tolerance: which energies share a solve, how many sidebands they need, and the refinement."""

from typing import NamedTuple

import numpy as np

from jaxbdg._util import checks
from jaxbdg.periodic.comb import Comb
from jaxbdg.periodic.frame import Frame
from jaxbdg.periodic.integral import Goal, Integral, Integrator, Panel, gauss_rule
from jaxbdg.periodic.lattice import ORIGIN, Lattice, Points, coordinates, point, sums
from jaxbdg.periodic.readout import Harmonics, Question, Waves
from jaxbdg.periodic.refusals import MOST_SIDEBANDS, NOT_UNIQUE, sidebands_within
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem

TIGHTEST = 1e-10  # the least tolerance that rounding allows, and the least error that is asked of a small current
_QUANTA = 1  # of the drive, by which the comb reaches below the gap: more waves in one solve, or more panels below it
_RIM_SHARE, _SIDEBAND_SHARE = 0.2, 0.01  # of the tolerance: for the rim of a window, and for each sideband beyond it
_BEYOND = 0.2  # of the amplitude on the rim: a generous figure for what those beyond it add to a curve
_FAINTEST_POLE = 0.3  # times the root of the tolerance, at first: fainter ones are rare, and dear to look for
_TIGHTER, _ROUNDS = 10, 4
_PILOTS, _UNEVEN = 3, 0.9731  # energies at which sidebands are counted, and a factor that keeps them off band edges
_SPARE = 8  # sidebands, which cost less than setting up a smaller window
_GROWTH = 0.125  # of a window's shorter side, in each round
_REMEDY = (
    "A resonance is too narrow or too near a band edge to be resolved. Give the leads a small dynes, or raise "
    "tolerance."
)


class Range(NamedTuple):
    """Of E, with the states that come in at E + ω_k for each of the `teeth`."""

    energies: Panel
    teeth: Points
    gap: Points  # the sidebands on which a bound state may lie, or escape

    def comb(self, question: Question, window: Points) -> Comb:
        return Comb(question, window, self.teeth, self.gap[coordinates(self.gap)[1] == 0])


class Attempt(NamedTuple):
    """What one integration over all energies gives."""

    harmonics: Harmonics
    error: float  # of the quadrature and of the windows
    missing: float  # the largest defect of a site's sum rule, which is the weight of levels that were not found
    undecided: float  # the most that the unknown filling of an undamped level adds to an observable


def solve(question: Question, tolerance: float) -> Waves:
    """The answer to a question, with a warning if it misses the tolerance.

    Each round that fails tightens the goal. Levels are looked for among the sidebands of the gap, and at all energies
    of the center once one seems to be lost. Small mean currents are then refined further.
    """
    frame = question.frame
    if frame.angles.is_zero:
        initial = InitialState(OpenSystem(frame.nambu), operators=frame.operators, needs_every_level=False)
        values, error = initial.equilibrium(tolerance)
        return Waves(question, Harmonics(ORIGIN, values[0][:, None]), error, error)
    reach = frame.gap_reach
    for tightened in tolerance / _TIGHTER ** np.arange(_ROUNDS):
        goal = Goal(tightened, _FAINTEST_POLE * np.sqrt(tolerance) * tightened / tolerance)
        found = _attempt(question, goal, reach)
        if (found.missing > goal.faintest_pole or found.undecided > tolerance) and reach < _reach_of_levels(frame):
            reach = _reach_of_levels(frame)
            found = _attempt(question, goal, reach)
        if found.undecided > tolerance:
            raise checks.NoSteadyState(NOT_UNIQUE)
        error = found.error + found.undecided + found.missing
        waves = Waves(question, found.harmonics, error, error)
        if error <= tolerance:
            return _in_proportion(waves, tolerance, reach)
    checks.warn(f"The estimated error of the steady state is {error:.1e}, above the tolerance {tolerance:g}. {_REMEDY}")
    return waves


def _in_proportion(waves: Waves, tolerance: float, reach: float) -> Waves:
    """The same answer, with its mean currents integrated again until their error is small beside their size.

    Only the currents steer these integrals. A narrow resonance has a weight near 1, whose rounding would otherwise hide
    that the tiny current through it has converged.
    """
    error, currents = tolerance, waves.question.frame.targets.currents
    for _ in range(_ROUNDS):
        allowed = _allowed_for_currents(waves, tolerance)
        if waves.current_error <= allowed or error <= TIGHTEST:
            break
        error = max(min(error / _TIGHTER, allowed), TIGHTEST)
        goal = Goal(error, _FAINTEST_POLE * np.sqrt(error), holds_weights=False)
        found = _attempt(waves.question.of_mean_currents(error), goal, reach)
        harmonics = waves.harmonics.with_rows(currents, found.harmonics)
        waves = waves._replace(harmonics=harmonics, current_error=found.error + found.undecided)
    if waves.current_error > (allowed := _allowed_for_currents(waves, tolerance)):
        checks.warn(
            f"The estimated error of a mean current is {waves.current_error:.1e}, above the {allowed:.1e} that the "
            f"tolerance allows at its size. {_REMEDY}"
        )
    return waves


def _allowed_for_currents(waves: Waves, tolerance: float) -> float:
    """tolerance · |I| for the smallest mean current I, in units of the energy scale, within [TIGHTEST, tolerance].

    Harmonics get the plain tolerance. So do the means under two independent frequencies, whose sidebands and square
    roots multiply too fast for more.
    """
    frame = waves.question.frame
    if not waves.question.only_means or frame.lattice.rank > 1:
        return tolerance
    smallest = min(abs(current) for current in waves.means()["current"].values()) / frame.nambu.unit
    return float(np.clip(tolerance * smallest, TIGHTEST, tolerance))


def _reach_of_levels(frame: Frame) -> float:
    """The energy within which all levels of the center lie, or only the gap's if that would take too many sidebands."""
    reach = frame.system.reach + np.abs(np.append(frame.potentials, frame.offsets)).max()
    is_affordable = frame.lattice.rank > 0 and sidebands_within(frame, reach) <= MOST_SIDEBANDS
    return max(reach, frame.gap_reach) if is_affordable else frame.gap_reach


def _attempt(question: Question, goal: Goal, reach: float) -> Attempt:
    """Integrates over all energies, and looks for levels on all sidebands within ±`reach`."""
    frame = question.frame
    harmonics, error, undecided = question.background(), 0.0, []
    spectral = (np.abs(frame.interior.dark) ** 2).sum(axis=1).reshape(2, -1).mean(axis=0)
    for one in _ranges(frame, reach):
        points, integral = _integrate(question, one, goal)
        harmonics += Harmonics(points, integral.total.harmonics)
        spectral, error = spectral + integral.total.spectral, error + integral.error
        undecided += integral.undecided
    has_sum_rule = not frame.nambu.is_point_contact and not undecided
    missing = np.abs(spectral - 1).max() if has_sum_rule else 0.0
    return Attempt(harmonics, float(error), float(missing), max(undecided, default=0.0))


def _ranges(frame: Frame, reach: float) -> list[Range]:
    """Within the `reach`, one period of energy with all its sidebands as teeth. Deeper states come in one by one."""
    lattice, top = frame.lattice, max([0, *(bath.offset for bath in frame.baths)])
    if not lattice.rank:
        return [Range(Panel(-np.inf, top, (False, True)), ORIGIN, ORIGIN)]
    period, second = lattice.basis
    depth = reach + _QUANTA * (lattice.frequencies(lattice.steps).max() + frame.angles.swing)
    teeth = point(np.arange(-np.ceil(depth / period), np.ceil(top / period)), 0)
    half_width, half_height = np.ceil(reach / period), np.ceil(reach / second) if second else 0
    rows = np.arange(-half_height, half_height + 1)[:, None]
    gap = point(np.arange(-half_width - 1, half_width + 1) - np.rint(rows * second / period), rows).ravel()
    bottom = float(lattice.frequencies(teeth[0]))
    return [
        Range(Panel(0.0, period, (True, True)), teeth, gap),
        Range(Panel(-np.inf, bottom, (False, True)), ORIGIN, ORIGIN),
    ]


def _integrate(question: Question, energies: Range, goal: Goal) -> tuple[Points, Integral]:
    """The error includes that of the window. A mean feels the weight on its rim, and a harmonic the amplitude."""
    lattice = question.frame.lattice
    floor = _SIDEBAND_SHARE * goal.error ** (1 if question.only_means else 2)
    comb, guess = _first_comb(question, energies, floor)
    while True:
        integral = Integrator(comb, goal).over(energies.energies, guess)
        window, weights = comb.sidebands.window, integral.total.on_window
        on_rim = weights[lattice.is_rim(window)].sum()
        lost = on_rim if question.only_means else max(on_rim, _BEYOND * np.sqrt(on_rim))
        if not lost > _RIM_SHARE * goal.error:
            return comb.reader.points, integral._replace(error=integral.error + lost)
        floor = min(floor, weights[lattice.is_rim(window)].max() / 2)
        comb = energies.comb(
            question, np.union1d(window, lattice.around(window[weights > floor], 2 + _stride(lattice, window)))
        )
        guess = _survey(comb, energies)[1]


def _survey(comb: Comb, energies: Range) -> tuple[np.ndarray, np.ndarray]:
    """The weights on the window and on the baths, from a few energies."""
    fractions, rule = gauss_rule(_PILOTS)
    nodes, slopes = energies.energies.nodes(_UNEVEN * fractions, comb.frame.nambu.unit)
    on_window, on_baths, of_resonance = comb.survey(nodes)
    floor = of_resonance.max(axis=0) * (len(energies.teeth) > 1)
    return np.maximum(rule[0] * slopes @ on_window, floor), rule[0] * slopes @ on_baths


def _stride(lattice: Lattice, window: Points) -> int:
    """In steps of the lattice."""
    widths, steps = (np.ptp(coordinates(one), axis=1)[: lattice.rank] for one in (window, lattice.steps))
    return int(_GROWTH * min(2 * widths / steps, default=0))


def _first_comb(question: Question, energies: Range, floor: float) -> tuple[Comb, np.ndarray]:
    """Its window grows until there is no weight near the rim, and then sheds what is not needed.

    Also returns the weights on its baths.
    """
    frame, lattice = question.frame, question.frame.lattice
    contacts = frame.contacts.where(np.abs(frame.contacts.value) ** 2 > floor)
    shifts = np.concatenate([bath.shifts for bath in frame.baths])
    least = np.union1d(energies.gap, sums(energies.teeth, np.unique(shifts[contacts.row] - contacts.shift)))
    window = lattice.around(least, 4)
    while True:
        comb = energies.comb(question, window)
        weights, on_baths = _survey(comb, energies)
        needed = window[weights > floor]
        if np.isin(lattice.around(needed, 2), window).all():
            break
        window = np.union1d(window, lattice.around(needed, 3 + _stride(lattice, window)))
    enough = np.union1d(least, lattice.around(needed, 1))
    if len(window) - len(enough) < _SPARE:
        return comb, on_baths
    comb = energies.comb(question, enough)
    return comb, _survey(comb, energies)[1]
