"""The method of single states: the rows are levels or wave packets, and their own amplitudes are the result.

Without a Fermi sea there is no mesh, so the only error of the rows is that of the fit of the leads' memory. As on the
contour, the fits form a ladder of ever tighter targets, and each rung checks the one before it.
"""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import SameArray, namespace, round_up
from jaxbdg.drive.controls import Control
from jaxbdg.drive.survey import Survey
from jaxbdg.leads.fits import fit_at_levels
from jaxbdg.leads.poles import recurring_size
from jaxbdg.stationary.initial import InitialState
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.layout import Layout, is_small, lay_out
from jaxbdg.transient.method import CayleyMethod, Least
from jaxbdg.transient.options import Options
from jaxbdg.transient.run.nodes import Run
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling, tile_single_rows
from jaxbdg.transient.run.work import EngineRows, Work
from jaxbdg.transient.single.reading import AmplitudeReading, Frames
from jaxbdg.transient.single.rows import Fitted, SingleRows
from jaxbdg.transient.single.starts import find_starts

_FIRST_TARGET = 0.1  # of the tolerance. It bears on the number of rounds, since the error of each rung is measured.
_MULTIPLE = 4  # of each lead's modes, which fills the lanes of a vector unit. It bears only on speed.


class SingleMethod(CayleyMethod[Fitted]):
    """Follows the wave packets in its options, or else the junction's levels."""

    when_stuck = "Tighter fits of the leads' memory do not lower it. Raise tolerance, or shorten the run"
    safety = 1.6  # their error is measured with twice the step, which can see less of it
    steady_rounding = 0.1  # it shifts the levels, whose phases then drift. Long tones in single precision show 0.05.
    errors_last = True
    is_dense = False

    def __init__(self, initial: InitialState, options: Options, drive: Survey, first: Grids) -> None:
        super().__init__(initial, options, drive, first)
        self.starts = find_starts(initial, options.packets, options.max_energy)
        if (highest := np.abs(self.starts.rows.energies).max()) > initial.unit:
            self.advice = f" If the levels up to {highest:.3g}, beyond the gap, are not needed, give max_energy."
        self._by_rung: dict[int, Fitted] = {}
        self._prepared: dict[Hashable, SingleRows] = {}

    def rows(self, grids: Grids, checking: bool = False) -> Fitted:
        """The fits of the rung that the grids' tolerance names, or of the next."""
        if (rung := grids.rung(self.first) + checking) not in self._by_rung:
            target = _FIRST_TARGET * self.options.tolerance / Grids.RUNG**rung
            sharp, kets = self.starts.sharp, self.starts.all_kets
            fits = (
                fit_at_levels(lead, self.span, self.reach, kets.energies, kets.contacts[ports], target)
                for lead, ports in zip(sharp.reservoirs, sharp.ports)
            )
            self._by_rung[rung] = Fitted(len(self.starts.weights), tuple(fits))
        return self._by_rung[rung]

    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        return grids.higher_rung(errors[-1])

    def poles(self, rows: Fitted) -> list[int]:
        return [len(fit.poles) for fit in rows.fits]

    def for_plan(self) -> "SingleMethod":
        """A copy without the rows of the fits that were tried."""
        method = copy.copy(self)
        method._prepared = {}
        return method

    def distance(self, controls: tuple[Control, ...], difference: Complex[SameArray, "..."]) -> Float[SameArray, "..."]:
        """The tolerance bounds every amplitude of every row, which are the last two axes."""
        return namespace(difference).abs(difference).max(axis=(-2, -1))

    def shape(self, controls: tuple[Control, ...]) -> dict[str, Any]:
        return {"number of levels": len(self.starts.followed.energies), "number of states": len(self.starts.weights)}

    def for_engine(
        self, layout: Layout, runs: Sequence[Run[Fitted]], team: Team, mapped: list[int] | None, least: Least
    ) -> tuple[Tiling, list[EngineRows]]:
        """All runs get the same number of modes, and so share their programs. On the host it is one that recurs."""
        counts = np.max([*(self.poles(run.rows) for run in runs), least.modes], axis=0).astype(int).tolist()
        modes = [recurring_size(count) if mapped is None else round_up(count or 1, _MULTIPLE) for count in counts]
        tiling = tile_single_rows(layout.engine, sum(modes), runs[0].rows.count, team, mapped)
        rows: list[EngineRows] = []
        for run in runs:
            if (key := (layout, run.rows, tiling.block, tiling.tile, *modes)) not in self._prepared:
                self._prepared[key] = SingleRows(layout, self.starts, run.rows.fits, tiling, modes)
            rows.append(self._prepared[key])
        return tiling, rows

    def reading(self, layout: Layout, runs: Sequence[Run], work: Work) -> AmplitudeReading:
        return AmplitudeReading.of(layout, self.starts, runs, work.tiling.block)

    def _lay_out(self, controls: tuple[Control, ...]) -> Layout:
        """A layout whose engine records the center and the overlaps, with the factors that reading them needs.

        It takes the kernel, unless the center is long, or the drive touches more than a slab of its band.
        """
        layout = super()._lay_out(controls)
        if (band := layout.engine.center).slabs == 1 or is_small(self.system):
            dense = lay_out(self.initial, controls, is_dense=True)
            layout = dense if dense.engine.coupling and len(dense.rest.orbitals) <= band.slab_size else layout
        Frames.ask(layout)
        columns = layout.driven.columns(multiple=1)  # padding would spare a short compilation, and cost a long table
        engine = replace(layout.engine, recorded=np.arange(layout.engine.center.inputs(0)), has_basis=False)
        return replace(layout, columns=columns, engine=engine)
