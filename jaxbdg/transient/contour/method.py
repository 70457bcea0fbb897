"""The contour method: a ladder of ever tighter fits, each of which checks the one before it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxbdg.stationary.initial import Problem
from jaxbdg.transient.contour.executor import ContourExecutor, PartsExecutor
from jaxbdg.transient.contour.fit import Contour, Contours, Fitter
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.method import Method

_FIRST_TARGET = 0.01  # of the tolerance. Fits leave up to about fifty times their target.
_TIGHTER = 10  # each target than the last
_SEEN = 0.15  # over the smallest step: the energy up to which the fits must be tight, as measured on wide-band dots
_WIDER = 4  # that energy is rounded to a power of this, so that most rounds keep their fits
_MOST_RUNGS = 3  # that are climbed at once


@dataclass(eq=False)
class ContourMethod(Method[Any]):
    """One pair of fits serves the whole run, with all its sizes of the step."""

    problem: Problem
    executor: ContourExecutor
    first: Grids
    span: float
    reach: float
    _made: dict[tuple[int, int], Any] = field(default_factory=dict)

    when_stuck = (
        "Tighter fits do not lower it. Raise tolerance, or give method='states'. If that time closely follows a "
        "jump of a phase between wide bands, where the current diverges, move it away"
    )
    safety = 1.6  # their error is measured with twice the step, which can see less of it
    errors_last = True

    def ensemble(self, grids: Grids, checking: bool = False) -> Any:
        rung = round(math.log(self.first.tolerance / grids.tolerance, _TIGHTER)) + checking
        widening = max(round(math.log(_SEEN / (grids.steps.guide.steps.min() * self.reach), _WIDER)), 0)
        if (rung, widening) not in self._made:
            target = _FIRST_TARGET * self.executor.options.tolerance / _TIGHTER**rung
            self._made[rung, widening] = self._fit(self.reach * _WIDER**widening, target)
        return self._made[rung, widening]

    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        rungs = int(np.clip(np.ceil(math.log(errors[-1], _TIGHTER)), 1, _MOST_RUNGS))
        return replace(grids, tolerance=grids.tolerance / _TIGHTER**rungs)

    def poles(self, rows: Contour) -> list[int]:
        return [len(fit.poles) for fit in rows.fits]

    def for_plan(self) -> "ContourMethod":
        return replace(self, executor=replace(self.executor, is_reused=True))

    def _fit(self, seen: float, target: float) -> Any:
        problem = self.problem
        return Fitter(problem.continuum, problem.levels, self.span, self.reach, seen, target).contour(problem.excess)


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

    def _fit(self, seen: float, target: float) -> Contours:
        fitters = (
            Fitter(one.continuum, one.bound, self.span, self.reach, seen, target) for one in self.executor.layouts
        )
        return Contours(tuple(fitter.contour() for fitter in fitters))
