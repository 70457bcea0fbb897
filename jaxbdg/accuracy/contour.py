"""The contour method: a ladder of ever tighter fits, each of which checks the one before it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from jaxbdg.accuracy.grids import Grids
from jaxbdg.accuracy.method import Method
from jaxbdg.assembly.problem import Problem
from jaxbdg.execution.contour import ContourExecutor
from jaxbdg.stationary.contour import Contour, Fitter

_FIRST_TARGET = 0.02  # of the tolerance. Fits leave up to about ten times their target.
_TIGHTER = 10  # each target than the last
_MOST_RUNGS = 3  # that are climbed at once
_FINE = 0.02  # step times reach. A finer step sees so much of the fits' loose far ends that they look like ringing.
_LARGE = 160  # rows and modes: beyond this, smaller fits for a replay gain more than they cost to make and compile
_SHORTER = 4  # the durations of those fits are powers of this apart, so that they recur


@dataclass(eq=False)
class ContourMethod(Method[Contour]):
    """All stages use fits for the whole run, so that they share them and their compilations."""

    problem: Problem
    executor: ContourExecutor
    first: Grids
    span: float
    reach: float
    _made: dict[tuple[int, float], Contour] = field(default_factory=dict, init=False)

    when_stuck = "Tighter fits do not lower it. Raise tolerance, or give method='states'"
    safety = 1.6  # their error is measured with twice the step, which can see less of it
    errors_last = True

    def ensemble(self, grids: Grids, checking: bool = False) -> Contour:
        return self._fitted(self._rung(grids) + checking, self.span)

    def for_replay(self, grids: Grids) -> Contour:
        """Tighter fits, which know more of the far band edges that ring."""
        whole, span = self.ensemble(grids, checking=True), self.span
        if whole.rows + sum(self.poles(whole)) > _LARGE:
            power = math.floor(math.log(span / max(grids.duration, _SHORTER / self.reach), _SHORTER))
            span /= _SHORTER ** max(power, 0)
        return self._fitted(self._rung(grids) + 1 + (grids.step * self.reach < _FINE), span)

    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        rungs = int(np.clip(np.ceil(math.log(errors[-1], _TIGHTER)), 1, _MOST_RUNGS))
        return replace(grids, tolerance=grids.tolerance / _TIGHTER**rungs)

    def poles(self, rows: Contour) -> list[int]:
        return [len(fit.poles) for fit in rows.fits]

    def for_plan(self) -> "ContourMethod":
        return replace(self, executor=replace(self.executor, is_reused=True))

    def _rung(self, grids: Grids) -> int:
        return round(math.log(self.first.tolerance / grids.tolerance, _TIGHTER))

    def _fitted(self, rung: int, span: float) -> Contour:
        if (rung, span) not in self._made:
            target = _FIRST_TARGET * self.executor.options.tolerance / _TIGHTER**rung
            self._made[rung, span] = Fitter(
                self.problem.continuum, self.problem.levels, span, self.reach, target
            ).contour()
        return self._made[rung, span]
