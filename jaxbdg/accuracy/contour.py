"""The contour method: a ladder of ever tighter fits, each of which checks the one before it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxbdg.accuracy.grids import Grids
from jaxbdg.accuracy.method import Method
from jaxbdg.assembly.problem import Problem
from jaxbdg.execution.contour import ContourExecutor, PartsExecutor
from jaxbdg.stationary.contour import Contour, Contours, Fitter

_FIRST_TARGET = 0.02  # of the tolerance. Fits leave up to about ten times their target.
_TIGHTER = 10  # each target than the last
_MOST_RUNGS = 3  # that are climbed at once
_FINE = 0.02  # step times reach. A finer step sees so much of the fits' loose far ends that they look like ringing.
_LARGE = 160  # rows and modes: beyond this, smaller fits for a replay gain more than they cost to make and compile
_LARGE_STAGE = 500  # the same for a stage, which needs two of them
_SHORTER = 4  # the durations of those fits are powers of this apart, so that they recur


@dataclass(eq=False)
class ContourMethod(Method[Any]):
    """While they are small, all stages use fits for the whole run, and so share them and their compilations."""

    problem: Problem
    executor: ContourExecutor
    first: Grids
    span: float
    reach: float
    _made: dict[tuple[int, float], Any] = field(default_factory=dict, init=False)

    when_stuck = "Tighter fits do not lower it. Raise tolerance, or give method='states'"
    safety = 1.6  # their error is measured with twice the step, which can see less of it
    errors_last = True

    def ensemble(self, grids: Grids, checking: bool = False) -> Any:
        return self._fitted(self._rung(grids) + checking, self._span(grids, _LARGE_STAGE))

    def for_replay(self, grids: Grids) -> Any:
        """Tighter fits, which know more of the far band edges that ring."""
        return self._fitted(self._rung(grids) + 1 + (grids.step * self.reach < _FINE), self._span(grids, _LARGE))

    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        rungs = int(np.clip(np.ceil(math.log(errors[-1], _TIGHTER)), 1, _MOST_RUNGS))
        return replace(grids, tolerance=grids.tolerance / _TIGHTER**rungs)

    def poles(self, rows: Contour) -> list[int]:
        return [len(fit.poles) for fit in rows.fits]

    def for_plan(self) -> "ContourMethod":
        return replace(self, executor=replace(self.executor, is_reused=True))

    def _rung(self, grids: Grids) -> int:
        return round(math.log(self.first.tolerance / grids.tolerance, _TIGHTER))

    def _span(self, grids: Grids, large: int) -> float:
        """The duration that the fits for these grids are made for."""
        power = math.floor(math.log(self.span / max(grids.duration, _SHORTER / self.reach), _SHORTER))
        if power <= 0:
            return self.span
        whole = self._fitted(1, self.span)
        return self.span / _SHORTER**power if whole.rows + sum(self.poles(whole)) > large else self.span

    def _fitted(self, rung: int, span: float) -> Any:
        if (rung, span) not in self._made:
            self._made[rung, span] = self._fit(span, _FIRST_TARGET * self.executor.options.tolerance / _TIGHTER**rung)
        return self._made[rung, span]

    def _fit(self, span: float, target: float) -> Any:
        return Fitter(self.problem.continuum, self.problem.levels, span, self.reach, target).contour(
            self.problem.excess
        )


@dataclass(eq=False)
class PartsMethod(ContourMethod):
    """Each independent part has fits of its own. All share their grids, and the estimate of their sum's error."""

    executor: PartsExecutor

    def poles(self, rows: Any) -> list[int]:
        counts = dict.fromkeys(self.problem.system.nambu.lead_names, 0)
        for layout, part in zip(self.executor.layouts, rows.parts):
            for name, fit in zip(layout.system.nambu.lead_names, part.fits):
                counts[name] += len(fit.poles)
        return list(counts.values())

    def _fit(self, span: float, target: float) -> Contours:
        fitters = (Fitter(one.continuum, one.bound, span, self.reach, target) for one in self.executor.layouts)
        return Contours(tuple(fitter.contour() for fitter in fitters))
