"""The states method: rows on a mesh of real energies."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxbdg.stationary.filled import Ensemble, incomplete
from jaxbdg.stationary.initial import Problem
from jaxbdg.stationary.mesh import EnergyMesh
from jaxbdg.transient.grids.grids import PROGRESS, Grids, is_stuck
from jaxbdg.transient.method import Method
from jaxbdg.transient.states.rows import StatesExecutor

_DEEPER = 1.3, 6  # the least and the most by which the cutoff grows: less would be lost in the noise of thinning


@dataclass(eq=False)
class StatesMethod(Method[Ensemble]):
    problem: Problem
    executor: StatesExecutor
    _made: dict[EnergyMesh, Ensemble] = field(default_factory=dict, init=False)

    when_stuck = "A finer energy mesh does not lower it. Raise tolerance, or widen the narrowest resonance"

    def __post_init__(self) -> None:
        self.drift = max((fit.residual for fit in self.executor.fits), default=0.0)

    def ensemble(self, grids: Grids, checking: bool = False) -> Ensemble:
        mesh, states = (grids.finer_mesh() if checking else grids).mesh, self.executor.options.states
        if states:
            natural = self._on(grids.mesh)
            density = states / max(1, natural.rows - len(natural.share))
            mesh = replace(mesh, density=max(density, 1) if checking else density)
        return self._on(mesh)

    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        if not grids.is_thinned or self.executor.options.cutoff:
            return grids.finer_mesh(1)
        deeper = float(np.clip(errors[-1] ** (2 / 3), *_DEEPER))
        if is_stuck(errors, patience=1):  # so thinning, which is the likeliest cause, was not the only one
            return grids.finer_mesh(deeper)
        return grids.deeper(deeper)

    def poles(self, rows: Ensemble) -> list[int]:
        return [len(fit.poles) for fit in self.executor.fits]

    def obstacle(self, grids: Grids) -> str | None:
        own, check, options = self.ensemble(grids), self.ensemble(grids, checking=True), self.executor.options
        is_lost = not options.states and check.defect > max(PROGRESS * own.defect, options.tolerance)
        return incomplete(own) if is_lost else None

    def for_plan(self) -> "StatesMethod":
        return replace(self)

    def _on(self, mesh: EnergyMesh) -> Ensemble:
        if mesh not in self._made:
            self._made[mesh] = self.problem.ensemble(mesh)
        return self._made[mesh]
