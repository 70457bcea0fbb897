"""The host's plan for the sidebands: which energies share a solve, how many sidebands they need, and the panels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbdg._util import checks
from jaxbdg._util.arrays import namespace
from jaxbdg.periodic.lattice import ORIGIN, Lattice, Points, coordinates, point, sums
from jaxbdg.periodic.quadrature import TIGHTEST, Panel, gauss_rule
from jaxbdg.periodic.sidebands.banded import BandedSidebands
from jaxbdg.periodic.sidebands.comb import Comb, Integrand
from jaxbdg.periodic.sidebands.frame import Frame
from jaxbdg.periodic.sidebands.integral import Goal, Integral, Rule, integrate
from jaxbdg.periodic.sidebands.readout import Harmonics, Question
from jaxbdg.periodic.sidebands.refusals import MOST_SIDEBANDS, NOT_UNIQUE, sidebands_within

_QUANTA = 1  # of the drive, by which the comb reaches below the gap: more waves in one solve, or more panels below it
_RIM_SHARE, _SIDEBAND_SHARE = 0.2, 0.01  # of the tolerance: for the rim of a window, and for each sideband beyond it
_BEYOND = 0.2  # of the amplitude on the rim: a generous figure for what those beyond it add to a curve
_FAINTEST_POLE = 0.3  # times the root of the tolerance, at first: fainter ones are rare, and dear to look for
_TIGHTER, _ROUNDS = 10, 4
_PILOTS, _UNEVEN = 3, 0.9731  # energies at which sidebands are counted, and a factor that keeps them off band edges
_SPARE = 8  # sidebands, which cost less than setting up a smaller window
_GROWTH = 0.125  # of a window's shorter side, in each round


class Range(NamedTuple):
    """A range of E, with the states that come in at E + ω_k for each of the `teeth`."""

    energies: Panel
    teeth: Points
    gap: Points  # the sidebands on which a bound state may lie, or escape
    top: int | None  # the sideband whose frequency is the upper end, or None for the highest bias of a lead

    def comb(self, question: Question, sidebands: Any) -> Comb:
        """The integrand on this range, with this solver."""
        return Comb(question, sidebands, self.teeth, self.gap[coordinates(self.gap)[1] == 0])


class Stretch(NamedTuple):
    """The plan for one range, with its result."""

    range: Range
    comb: Comb
    integral: Integral


class Attempt(NamedTuple):
    """One integration over all energies: its plan, and what it gives."""

    question: Question
    goal: Goal
    reach: float  # the energy within which levels were looked for
    stretches: list[Stretch]
    harmonics: Harmonics
    error: float  # of the quadrature and of the windows
    missing: float  # the largest defect of a site's sum rule, which is the weight of levels that were not found
    undecided: float  # the most that the unknown filling of an undamped level adds to an observable

    @property
    def whole_error(self) -> float:
        """The error of all that was asked for."""
        return self.error + self.undecided + self.missing


def solve(question: Question, tolerance: float) -> Attempt:
    """The answer to a question, as near to the tolerance as a few rounds come.

    Each round that fails tightens the goal. Levels are looked for among the sidebands of the gap, and at all energies
    of the center once one seems to be lost.
    """
    frame = question.frame
    reach = frame.gap_reach
    for tightened in tolerance / _TIGHTER ** np.arange(_ROUNDS):
        goal = Goal(tightened, _FAINTEST_POLE * np.sqrt(tolerance) * tightened / tolerance)
        attempt = _attempt(question, goal, reach)
        if (attempt.missing > goal.faintest_pole or attempt.undecided > tolerance) and reach < _reach_of_levels(frame):
            reach = _reach_of_levels(frame)
            attempt = _attempt(question, goal, reach)
        if attempt.undecided > tolerance:
            raise checks.NoSteadyState(NOT_UNIQUE)
        if attempt.whole_error <= tolerance:
            break
    return attempt


def for_small_currents(first: Attempt, tolerance: float, allowed: Callable[[Attempt], float]) -> Attempt | None:
    """The mean currents alone, integrated again until their error is what is `allowed` of them. None if it already is.

    Only the currents steer these integrals. A narrow resonance has a weight near 1, whose rounding would otherwise hide
    that the tiny current through it has converged.
    """
    attempt, error = first, tolerance
    for _ in range(_ROUNDS):
        if attempt.whole_error <= allowed(attempt) or error <= TIGHTEST:
            break
        error = max(min(error / _TIGHTER, allowed(attempt)), TIGHTEST)
        goal = Goal(error, _FAINTEST_POLE * np.sqrt(error), holds_weights=False)
        attempt = _attempt(first.question.of_mean_currents(error), goal, first.reach)
    return None if attempt is first else attempt


def lost_at_rim(question: Question, window: Points, total: Integrand) -> Any:
    """The error of a window. A mean feels the weight on its rim, and a harmonic the amplitude."""
    on_rim = total.on_window[question.frame.lattice.is_rim(window)].sum()
    return on_rim if question.only_means else namespace(on_rim).maximum(on_rim, _BEYOND * on_rim**0.5)


def defect(question: Question, goal: Goal, totals: list[Integrand]) -> Any:
    """By how much the states of all ranges and the dark levels miss the weight 1 on a site, where that is asked for."""
    if question.frame.nambu.is_point_contact or question.is_beyond_thermal or not goal.holds_weights:
        return 0.0
    dark = (np.abs(question.frame.dark_levels[0]) ** 2).sum(axis=1).reshape(2, -1).mean(axis=0)
    return abs(dark + sum(total.spectral for total in totals) - 1).max()


def _reach_of_levels(frame: Frame) -> float:
    """The energy within which all levels of the center lie, or only the gap's if that would take too many sidebands."""
    reach = frame.system.reach + np.abs(np.append(frame.planned.potentials, frame.planned.offsets)).max()
    is_affordable = frame.lattice.rank > 0 and sidebands_within(frame, reach) <= MOST_SIDEBANDS
    return max(reach, frame.gap_reach) if is_affordable else frame.gap_reach


def _attempt(question: Question, goal: Goal, reach: float) -> Attempt:
    """Integrates over all energies, and looks for levels on all sidebands within ±`reach`."""
    stretches = [_stretch(question, energies, goal) for energies in _ranges(question.frame, reach)]
    harmonics, integrals = question.background(), [stretch.integral for stretch in stretches]
    for _, comb, integral in stretches:
        harmonics = harmonics.plus(Harmonics(comb.reader.points, integral.total.harmonics))
    # A bound state keeps its thermal filling, so it adds nothing beyond that.
    undecided = [] if question.is_beyond_thermal else [size for integral in integrals for size in integral.undecided]
    missing = 0.0 if undecided else float(defect(question, goal, [integral.total for integral in integrals]))
    error = sum(integral.error for integral in integrals)
    return Attempt(question, goal, reach, stretches, harmonics, error, missing, max(undecided, default=0.0))


def _ranges(frame: Frame, reach: float) -> list[Range]:
    """Within the `reach`, one period of energy with all its sidebands as teeth. Deeper states come in one by one."""
    lattice, top = frame.lattice, max([0, *(bath.offset for bath in frame.baths)])
    if not lattice.rank:
        return [Range(Panel(-np.inf, top, False, True), ORIGIN, ORIGIN, None)]
    period, second = lattice.basis
    angles, is_angle = frame.angles, [control.is_angle or control.is_potential for control in frame.tones.controls]
    swing = (
        (np.where(is_angle, np.abs(angles.frequencies[:, None]), 1) * np.abs(angles.amplitudes))
        .sum(axis=0)
        .max(initial=0)
    )
    depth = reach + _QUANTA * (lattice.frequencies(lattice.steps).max() + swing)
    teeth = point(np.arange(-np.ceil(depth / period), np.ceil(top / period)), 0)
    half_width, half_height = np.ceil(reach / period), np.ceil(reach / second) if second else 0
    rows = np.arange(-half_height, half_height + 1)[:, None]
    gap = point(np.arange(-half_width - 1, half_width + 1) - np.rint(rows * second / period), rows).ravel()
    return [
        Range(Panel(0.0, period, True, True), teeth, gap, 1),
        Range(Panel(-np.inf, float(lattice.frequencies(teeth[0])), False, True), ORIGIN, ORIGIN, int(teeth[0])),
    ]


def _stretch(question: Question, energies: Range, goal: Goal) -> Stretch:
    """The integral over one range. Its window grows until it loses little, and its error includes that loss."""
    frame, lattice = question.frame, question.frame.lattice
    floor = _SIDEBAND_SHARE * goal.error ** (1 if question.only_means else 2)
    comb, guess = _first_comb(question, energies, floor)
    while True:
        integral = integrate(Rule(comb, goal), energies.energies, guess)
        window, weights = comb.sidebands.window, integral.total.on_window
        lost = float(lost_at_rim(question, window, integral.total))
        if not lost > _RIM_SHARE * goal.error:
            return Stretch(energies, comb, integral._replace(error=integral.error + lost))
        floor = min(floor, weights[lattice.is_rim(window)].max() / 2)
        window = np.union1d(window, lattice.around(window[weights > floor], 2 + _stride(lattice, window)))
        comb = energies.comb(question, BandedSidebands(frame, window))
        guess = _survey(comb, energies)[1]


def _survey(comb: Comb, energies: Range) -> tuple[np.ndarray, np.ndarray]:
    """The weights on the window and on the baths, from a few energies."""
    fractions, rule = gauss_rule(_PILOTS)
    nodes, slopes = energies.energies.nodes(_UNEVEN * fractions, comb.frame.nambu.unit)
    on_window, on_baths, of_resonance = comb.survey(nodes)
    floor = of_resonance.max(axis=0) * (len(energies.teeth) > 1)
    return np.maximum(rule[0] * slopes @ on_window, floor), rule[0] * slopes @ on_baths


def _stride(lattice: Lattice, window: Points) -> int:
    """By how many steps of the lattice a window grows, beyond the least."""
    widths, steps = (np.ptp(coordinates(points), axis=1)[: lattice.rank] for points in (window, lattice.steps))
    return int(_GROWTH * min(2 * widths / steps, default=0))


def _first_comb(question: Question, energies: Range, floor: float) -> tuple[Comb, np.ndarray]:
    """A comb whose window has grown until there is no weight near the rim, and has then shed what is not needed.

    Also returns the weights on its baths.
    """
    frame, lattice = question.frame, question.frame.lattice
    contacts = frame.contacts.where(np.abs(frame.contacts.value) ** 2 > floor)
    shifts = np.concatenate([bath.shifts for bath in frame.baths])
    least = np.union1d(energies.gap, sums(energies.teeth, np.unique(shifts[contacts.row] - contacts.shift)))
    window = lattice.around(least, 4)
    while True:
        comb = energies.comb(question, BandedSidebands(frame, window))
        weights, on_baths = _survey(comb, energies)
        needed = window[weights > floor]
        if np.isin(lattice.around(needed, 2), window).all():
            break
        window = np.union1d(window, lattice.around(needed, 3 + _stride(lattice, window)))
    enough = np.union1d(least, lattice.around(needed, 1))
    if len(window) - len(enough) < _SPARE:
        return comb, on_baths
    comb = energies.comb(question, BandedSidebands(frame, enough))
    return comb, _survey(comb, energies)[1]
