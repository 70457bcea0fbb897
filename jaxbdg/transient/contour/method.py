"""The contour method: a few rows at complex energies and one Gram matrix stand for the whole continuum.

Observables are quadratic in the states. So the continuum enters only through the correlation <u(t) u†(0)> of its
stationary amplitudes u on the center and the leads' fields, and that correlation is a short sum of exponentials:

    Ĉ(z) = ∫ dE f(E) A(E) / (z - E) ≈ Σ_k l_k r_k / (z - q_k).

`fit` finds the poles q_k, `rows` writes them down for a given time step, and `carry` propagates them. Their number
grows only as the logarithm of the run's length, so its cost is linear in that length.

The method's own error is that of its fits. They form a ladder of ever tighter targets, and each rung checks the one
before it.
"""

import copy
import math
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Int

from jaxbdg._util.arrays import round_up
from jaxbdg.drive.controls import Control, has_circuit
from jaxbdg.drive.survey import Survey
from jaxbdg.leads.poles import recurring_size
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.transient.contour.eigenbasis import Eigenbasis, diagonalise
from jaxbdg.transient.contour.fit import Contour, Contours, Fitter
from jaxbdg.transient.contour.parts import lay_out_part
from jaxbdg.transient.contour.rows import Basis, ComplexRows
from jaxbdg.transient.contour.splitting import Part, heaviest
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.method import CayleyMethod, Least
from jaxbdg.transient.options import Options
from jaxbdg.transient.run.nodes import Run
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling, tile_complex_rows
from jaxbdg.transient.run.work import EngineRows

# The ladder. It bears on the number of rounds, and not on correctness, since the error of each rung is measured.
_FIRST_TARGET = 0.01  # of the tolerance. Fits leave up to about fifty times their target.
# A circuit adds up the error of a current. So beyond this time in 1 / gap its target falls, by up to the second number.
_BRIEF, _MOST_SUMMED = 20, 100
_SEEN = 0.15  # over the smallest step: the energy up to which the fits must be tight, as measured on wide-band dots
_WIDER = 4  # that energy is rounded to a power of this, so that most rounds keep their fits

# The sizes to which the carry is padded, which bear only on speed.
_COMPILATION = 4e8  # costs as much as so many steps, times the basis per step, times the square of rows and modes
_LEAST_SIZE = 64  # of the rows and of the modes that recur: smaller ones would save a short run next to nothing
_MULTIPLE = 4  # of the rows and of the modes, which fills the lanes of a vector unit


class ContourMethod(CayleyMethod[Contours]):
    """One pair of fits, of the leads' memory and of the correlation, serves a whole run with all its sizes of the step.

    A junction that the drive keeps split has such a pair for each of its independent `parts`. They share their grids,
    and the estimate of their sum's error. The method then serves only a drive with these `controls`.
    """

    when_stuck = (
        "Tighter fits do not lower it. Raise tolerance, or give method='states'. If that time closely follows a "
        "jump of a phase between wide bands, where the current diverges, move it away"
    )
    safety = 1.6  # their error is measured with twice the step, which can see less of it
    errors_last = True
    shards_rows = False
    is_dense = True

    def __init__(
        self,
        initial: InitialState,
        options: Options,
        drive: Survey,
        first: Grids,
        controls: tuple[Control, ...] = (),
        parts: Sequence[Part] = (),
    ) -> None:
        super().__init__(initial, options, drive, first)
        self._parts = [lay_out_part(self.layout(controls), part, initial) for part in parts]
        summed = np.clip(self.span * initial.unit / _BRIEF, 1, _MOST_SUMMED) if has_circuit(controls) else 1
        self._first_target = _FIRST_TARGET * options.tolerance / float(summed)
        self._by_rung: dict[tuple[int, int], Contours] = {}
        self._eigenbases: dict[Contour, Eigenbasis] = {}
        self._halved: dict[Contour, Eigenbasis] = {}
        self._last_sizes = [0, 0]  # of the rows and the modes, for which the scan has just been compiled
        self._kept_rows: dict[Hashable, ComplexRows] | None = None  # a plan keeps them, and compiles for each size

    @property
    def heaviest(self) -> OpenSystem:
        return heaviest(self.system, [part.layout.system for part in self._parts])

    def rows(self, grids: Grids, checking: bool = False) -> Contours:
        """The fits of the rung that the grids' tolerance names, or of the next. Smaller steps need wider ones."""
        height = grids.rung(self.first) + checking
        widening = max(round(math.log(_SEEN / (grids.steps.guide.steps.min() * self.reach), _WIDER)), 0)
        if (height, widening) not in self._by_rung:
            target = self._first_target / Grids.RUNG**height
            self._by_rung[height, widening] = self._fit(self.reach * _WIDER**widening, target)
        return self._by_rung[height, widening]

    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        return grids.higher_rung(errors[-1])

    def poles(self, rows: Contours) -> list[int]:
        systems = [part.layout.system for part in self._parts] or [self.system]
        counts = dict.fromkeys(self.system.nambu.lead_names, 0)
        for system, contour in zip(systems, rows.parts):
            for name, fit in zip(system.nambu.lead_names, contour.fits):
                counts[name] += len(fit.poles)
        return list(counts.values())

    def for_plan(self) -> "ContourMethod":
        """A copy that keeps its `ComplexRows`, and pads them no more than it must."""
        method = copy.copy(self)
        method._kept_rows = {}
        return method

    def parts(self, layout: Layout, runs: Sequence[Run[Contours]]) -> list[tuple[Layout, Sequence[Run]]]:
        layouts = [part.layout for part in self._parts] or [layout]
        return [(of_part, [run.with_rows(run.rows.parts[k]) for run in runs]) for k, of_part in enumerate(layouts)]

    def for_engine(
        self, layout: Layout, runs: Sequence[Run[Contour]], team: Team, mapped: list[int] | None, least: Least
    ) -> tuple[Tiling, list[EngineRows]]:
        """The rows act on each other, so they form one tile."""
        basis = Basis.cheapest(layout)
        may_waste = _COMPILATION * basis.block / basis.of_block if self._kept_rows is None else 0
        eigenbases = [self._eigenbasis(layout, run.rows, is_alone=not least.rows) for run in runs]
        counts = [[run.rows.count, own.size - len(layout.rest.hamiltonian)] for run, own in zip(runs, eigenbases)]
        counts, steps = np.maximum(counts, [least.rows, sum(least.modes)]).tolist(), [run.steps for run in runs]
        sizes = _padded_sizes(counts, np.array(steps), mapped is not None, may_waste, self._last_sizes)
        most_rows, most_modes = self._last_sizes = sizes.max(axis=0).tolist()
        cell = math.gcd(*(run.per_cell for run in runs))
        tiling = tile_complex_rows(
            layout.engine, most_modes, most_rows, basis.block, basis.of_block, cell, team, mapped
        )
        prepared = {} if self._kept_rows is None else self._kept_rows
        rows: list[EngineRows] = []
        for run, eigenbasis, (count, modes) in zip(runs, eigenbases, sizes.tolist()):
            if (key := (layout, run.rows, tiling.block, count, modes)) not in prepared:
                prepared[key] = ComplexRows(layout, run.rows, eigenbasis, basis, tiling.block, count, modes)
            rows.append(prepared[key])
        return tiling, rows

    def _eigenbasis(self, layout: Layout, contour: Contour, is_alone: bool) -> Eigenbasis:
        """That of these fits. It is halved if the symmetry allows it, and no other member has to share the program.

        Each followed level needs a known partner, which a piece and a lone Majorana mode of any phase lack.
        """
        if contour not in self._eigenbases:
            self._eigenbases[contour] = diagonalise(layout.rest, contour.fits, self.options)
        whole, state = self._eigenbases[contour], len(layout.rest.hamiltonian)
        are_paired = contour.is_real and self.initial.pieces is None and contour.start is None and state % 2 == 0
        if not (are_paired and is_alone and layout.engine.coupling is not None):
            return whole
        if contour not in self._halved:
            self._halved[contour] = whole.halved(layout.rest.partners(layout.system.ports)[:state, :state])
        return self._halved[contour]

    def _fit(self, seen: float, target: float) -> Contours:
        """The fits of each part for one rung, which are tight up to the energy `seen`."""
        problems = [(part.continuum, part.levels) for part in self._parts]
        problems = problems or [(self.initial.continuum, self.initial.levels)]
        fitters = (Fitter(*problem, self.span, self.reach, seen, target, not self._parts) for problem in problems)
        return Contours(tuple(fitter.contour(self.initial.excess) for fitter in fitters))


def _padded_sizes(
    counts: list[list[int]], steps: Int[np.ndarray, " runs"], is_one_program: bool, may_waste: float, last: list[int]
) -> Int[np.ndarray, "runs 2"]:
    """For each run of so many steps, the `counts` of its rows and of the leads' modes, with padding.

    Each new set of sizes compiles the scan again. So the runs take the `last` set, one new one, or else sets that are
    likely to recur, unless their padding costs more than `may_waste` steps times the square of rows and modes.
    """
    least = np.array([[round_up(count or 1, _MULTIPLE) for count in of_run] for of_run in counts])
    if is_one_program:
        return np.broadcast_to(least.max(axis=0), least.shape)
    recurring = np.array([[max(recurring_size(count), _LEAST_SIZE) for count in of_run] for of_run in counts])
    for sizes in np.broadcast_arrays(np.array(last), recurring.max(axis=0), recurring):
        if (sizes >= least).all() and steps @ (sizes.sum(axis=1) ** 2 - least.sum(axis=1) ** 2) < may_waste:
            return sizes
    return least
