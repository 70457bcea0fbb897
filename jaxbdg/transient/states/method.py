"""The states method: the rows are the bound states, and scattering states on a mesh of real energies.

An observable is then a quadrature, Σ_rows weight · <ψ(t)|O|ψ(t)>. The mesh has to resolve exp(-iEt), so the number of
rows grows with the length of the run. Their error is measured on a mesh that is finer in every respect.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxbdg.drive.survey import Survey
from jaxbdg.leads.fits import fit_lead
from jaxbdg.stationary.filled import FilledStates, incomplete
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.mesh import EnergyMesh
from jaxbdg.transient.grids.grids import PROGRESS, Grids, is_stuck
from jaxbdg.transient.layout import Layout, is_small
from jaxbdg.transient.method import CayleyMethod, Least
from jaxbdg.transient.options import Options
from jaxbdg.transient.run.nodes import Run
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling, tile_real_rows
from jaxbdg.transient.run.work import EngineRows
from jaxbdg.transient.states.rows import RealRows

_FIT_SHARE = 0.2  # of the tolerance, for the fit of the leads' memory. Less would mean more poles.
_DEEPER = 1.3, 6  # the least and the most by which the cutoff grows: less would be lost in the noise of thinning
_THINNING_ORDER = 3 / 2  # the noise of thinning falls as this power of the cutoff


class StatesMethod(CayleyMethod[FilledStates]):
    """One fit of each lead's memory serves all meshes and all sizes of the step."""

    when_stuck = "A finer energy mesh does not lower it. Raise tolerance, or widen the narrowest resonance"

    def __init__(self, initial: InitialState, options: Options, drive: Survey, first: Grids) -> None:
        super().__init__(initial, options, drive, first)
        target = _FIT_SHARE * options.tolerance / self.span
        self.fits = [fit_lead(lead, self.span, self.reach, target) for lead in initial.system.reservoirs]
        self.drift = max((fit.residual for fit in self.fits), default=0.0)
        self._by_mesh: dict[EnergyMesh, FilledStates] = {}

    @property
    def is_dense(self) -> bool:
        return is_small(self.system)

    def rows(self, grids: Grids, checking: bool = False) -> FilledStates:
        """The states on the grids' mesh, or on one that is finer in every respect."""
        mesh = (grids.finer_mesh() if checking else grids).mesh
        if self.options.states:  # the user's number scales the nodes of the mesh that we would have chosen
            natural = self._on(grids.mesh)
            density = self.options.states / max(1, natural.count - len(natural.share))
            mesh = replace(mesh, density=max(density, 1) if checking else density)
        return self._on(mesh)

    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        """The grids with a deeper cutoff if the mesh is thinned, and with tighter panels if that is not the cause."""
        if not grids.is_thinned or self.options.cutoff:
            return grids.finer_mesh(1)
        deeper = float(np.clip(errors[-1] ** (1 / _THINNING_ORDER), *_DEEPER))
        if is_stuck(errors, patience=1):  # so thinning, which is the likeliest cause, was not the only one
            return grids.finer_mesh(deeper)
        return grids.deeper(deeper)

    def poles(self, rows: FilledStates) -> list[int]:
        return [len(fit.poles) for fit in self.fits]

    def obstacle(self, grids: Grids) -> str | None:
        """A state is missing if the finer mesh violates the sum rule as much as the present one."""
        present, finer = self.rows(grids), self.rows(grids, checking=True)
        is_lost = not self.options.states and finer.defect > max(PROGRESS * present.defect, self.options.tolerance)
        return incomplete(present) if is_lost else None

    def for_plan(self) -> "StatesMethod":
        """A copy without the meshes that were tried, which can take much memory."""
        method = copy.copy(self)
        method._by_mesh = {}
        return method

    def for_engine(
        self, layout: Layout, runs: Sequence[Run[FilledStates]], team: Team, mapped: list[int] | None, least: Least
    ) -> tuple[Tiling, list[EngineRows]]:
        """The rows are independent, so they are cut into tiles that suit the devices."""
        counts, steps = [max(run.rows.count, least.rows) for run in runs], [run.steps for run in runs]
        fits = [fit.padded(max(count, len(fit.poles)), in_front=True) for fit, count in zip(self.fits, least.modes)]
        modes = sum(len(fit.poles) for fit in fits)
        tiling = tile_real_rows(layout.engine, modes, counts, steps, team, self.options.chunk, mapped)
        distinct = {id(run.rows): (run.rows, count) for run, count in zip(runs, counts)}
        prepared = {key: RealRows(layout, filled, fits, tiling, count) for key, (filled, count) in distinct.items()}
        return tiling, [prepared[id(run.rows)] for run in runs]

    def _on(self, mesh: EnergyMesh) -> FilledStates:
        """The states on a mesh, which are computed once."""
        if mesh not in self._by_mesh:
            self._by_mesh[mesh] = self.initial.on_mesh(mesh)
        return self._by_mesh[mesh]
