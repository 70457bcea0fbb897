"""The reduced method: only the observables that were named, from a model whose size hardly depends on the center's.

`ports` writes the drive and the observables on the few orbitals that they touch, and `reference` finds a state that
follows the drive slowly. `snapshots` samples the deviation from it by sparse solves, and `model` keeps what matters of
those. `rows` writes the model down for a size of the step, and `carry` takes the steps.

Nothing bounds the error of such a model in advance, and a larger one need not be better. So `series` makes one
independent model after another, and each checks the one before it. A model that grows, or that loses some ringing too
early, differs from the next for a while at least. That difference counts as error from then on.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbdg._util.arrays import AnyArray, constant, namespace, round_up
from jaxbdg.drive.controls import Control
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import Survey
from jaxbdg.drive.table import Columns
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.grids.size import too_many_steps
from jaxbdg.transient.method import Least, Method
from jaxbdg.transient.options import Options
from jaxbdg.transient.reduced.carry import ReducedEngine
from jaxbdg.transient.reduced.model import Model
from jaxbdg.transient.reduced.ports import Ports
from jaxbdg.transient.reduced.ranges import Range, to_parameters
from jaxbdg.transient.reduced.reference import circle_for
from jaxbdg.transient.reduced.rows import ReducedLayout, ReducedReading, ReducedRows
from jaxbdg.transient.reduced.series import Series
from jaxbdg.transient.run.nodes import Run
from jaxbdg.transient.run.reading import Table
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling, tile_model
from jaxbdg.transient.run.work import EngineRows, Work

_SAME_SIZE, _MULTIPLE = 128, 8  # models up to the first size share one program, and all are padded to the second
_FAR_OFF = 8  # times the aim: from this error on, refinement skips a rung. It bears only on speed.


class ReducedMethod(Method[Model, ReducedLayout]):
    """Serves drives on the places that its `ports` were made for, within the range of the given one.

    If that `is_only_drive`, the range is just its own. Otherwise it is wider, and has both signs.
    """

    when_stuck = "Larger models do not lower it. Raise tolerance, shorten the run, or give another method"
    errors_last = may_drift_alike = True
    shards_rows = False

    def __init__(
        self, ports: Ports, options: Options, signals: Signals, drive: Survey, first: Grids, is_only_drive: bool
    ) -> None:
        super().__init__(ports.system, options, drive, first)
        self._ports, self._is_only_drive = ports, is_only_drive
        self._range = Range.of(ports, signals) if is_only_drive else Range.of(ports, signals).widened()
        self._series = Series(ports, self._range, drive, options)
        self._prepared: dict[tuple[Model, int], ReducedRows] = {}

    def rows(self, grids: Grids, checking: bool = False) -> Model:
        """The model of the rung that the grids' tolerance names, or of the next."""
        return self._series.model(grids.rung(self.first) + checking)

    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        return grids.higher_rung(Grids.RUNG**2 if errors[-1] > _FAR_OFF else Grids.RUNG)

    def passed_limit(self, grids: Grids, outputs: int) -> str | None:
        return too_many_steps(grids, self.options) or self._series.passed_limit(grids.rung(self.first) + 1)

    def poles(self, rows: Model) -> list[int]:
        """The leads are part of the model."""
        return []

    def for_plan(self) -> "ReducedMethod":
        """A copy without the exponentials of the models that were tried."""
        method = copy.copy(self)
        method._prepared = {}
        return method

    def beyond_range(self, signals: Signals, edges: Float[AnyArray, " edges"]) -> Any:
        if self._is_only_drive:
            return 0.0
        drive, angles = self._range, self._range.angles
        table = constant(self.layout(signals.controls).table(signals, [edges]).means)
        xp, lengths = namespace(table), constant(edges[1:] - edges[:-1])[:, None]
        first, _, last, potentials = xp.split(table, [angles, 2 * angles, 3 * angles], axis=1)
        sizes = abs(xp.hstack([xp.angle(last), potentials.real, xp.angle(last * first.conj()) / lengths]))
        is_beyond = sizes > np.append(drive.high, drive.fastest_turns)[None]
        return 1.0 * (is_beyond & (constant(edges[1:, None]) <= signals.end)).any()

    def table(self, signals: Signals, layout: ReducedLayout, runs: Sequence[Run]) -> Table:
        return layout.table(signals, [run.edges for run in runs])

    def for_engine(
        self, layout: ReducedLayout, runs: Sequence[Run[Model]], team: Team, mapped: list[int] | None, least: Least
    ) -> tuple[Tiling, list[EngineRows]]:
        """A model is one tile."""
        largest = max(least.rows, 1, *(run.rows.count for run in runs))
        sizes = [
            round_up(largest if largest <= _SAME_SIZE or least.rows else run.rows.count, _MULTIPLE) for run in runs
        ]
        rows: list[EngineRows] = []
        for run, size in zip(runs, sizes):
            if (run.rows, size) not in self._prepared:
                self._prepared[run.rows, size] = ReducedRows(run.rows, size, self._is_only_drive)
            rows.append(self._prepared[run.rows, size])
        points, sources = runs[0].rows.sources.shape[:2]
        return tile_model(max(sizes), points * (sources + 2) + len(self._range.usual), team, mapped), rows

    def reading(self, layout: ReducedLayout, runs: Sequence[Run[Model]], work: Work) -> ReducedReading:
        at_start = np.array([job.rows.at_rest for job in work.jobs])
        return ReducedReading(at_start, self._range.arcs(circle_for(self._ports)))

    def _lay_out(self, controls: tuple[Control, ...]) -> ReducedLayout:
        to_own, angles = to_parameters(self._ports, controls), self._range.angles
        windings = np.pad(to_own[:, :angles], [(0, 0), (0, len(controls))])
        is_potential = np.array([control.is_potential for control in controls], bool)
        columns = Columns(windings, np.append(np.full(angles, -1), np.arange(len(controls))), is_potential)
        targets = self._ports.targets
        return ReducedLayout(targets, columns, to_own[:, angles:], ReducedEngine(len(targets.scales)))
