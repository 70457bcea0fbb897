"""The contour method: a ladder of ever tighter fits, each of which checks the one before it."""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from jaxbdg.accuracy.grids import Grids
from jaxbdg.accuracy.method import Method
from jaxbdg.assembly.problem import Problem
from jaxbdg.execution.contour import ContourExecutor
from jaxbdg.stationary.contour import Contour, Fitter
from jaxbdg.stationary.thermal import Continuum

_FIRST_TARGET = 0.01  # of the tolerance. Fits leave about ten times their target.
_TIGHTER = 10  # each target than the last
_MOST_RUNGS = 3  # that are climbed at once


@dataclass(eq=False)
class ContourMethod(Method[Contour]):
    """All stages use fits for the whole run, so that they share them and their compilations."""

    problem: Problem
    executor: ContourExecutor
    first: Grids
    span: float
    reach: float
    _made: dict[int, Contour] = field(default_factory=dict, init=False)

    def ensemble(self, grids: Grids, checking: bool = False) -> Contour:
        rung = round(math.log(self.first.tolerance / grids.tolerance, _TIGHTER)) + checking
        if rung not in self._made:
            target = _FIRST_TARGET * self.executor.options.tolerance / _TIGHTER**rung
            self._made[rung] = Fitter(self._continuum, self.problem.levels, self.span, self.reach, target).contour()
        return self._made[rung]

    def for_replay(self, grids: Grids) -> Contour:
        return self.ensemble(grids, checking=True)  # whose program has been compiled in any case

    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        rungs = int(np.clip(np.ceil(math.log(errors[-1], _TIGHTER)), 1, _MOST_RUNGS))
        return replace(grids, tolerance=grids.tolerance / _TIGHTER**rungs)

    def poles(self, rows: Contour) -> list[int]:
        return [len(fit.poles) for fit in rows.fits]

    def fresh(self) -> "ContourMethod":
        return replace(self)

    @functools.cached_property
    def _continuum(self) -> Continuum:
        return Continuum(self.problem.system, self.problem.bound.mirrored)
