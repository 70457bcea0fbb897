"""What the Fermi sea puts into levels that leak, as the fidelity of an `Evolution` needs it.

Single states do not tell which share of a level's loss comes back filled. That takes a run of all states, in which the
qubit's levels start half filled. It is made only if a fidelity is asked for, and its leakage is large enough to matter.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Complex

from jaxbdg._util.arrays import AnyArray, is_traced
from jaxbdg.api.planning import plan_for_derivatives, run_once
from jaxbdg.api.solver import PreparedRuns
from jaxbdg.drive.controls import Drive
from jaxbdg.pulses import Pulse, Sampled, is_built_in, map_operands
from jaxbdg.stationary.filled import FillingRule
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.system.junction import Junction
from jaxbdg.transient.control.plan import Plan
from jaxbdg.transient.grids.cells import CELL
from jaxbdg.transient.start import Request, frozen_signals

_SAMPLES = 8 * CELL  # of a user's function in each cell. Straight lines then miss 1e-4 of it.


def recorded(request: Request, plan: Plan) -> Request:
    """The request with samples in place of users' plain functions, so that no later change of those can reach it."""

    def is_live(pulse: Pulse) -> bool:
        return not is_built_in(pulse) and not is_traced(pulse(np.zeros(1)))

    drive, edges = request.drive, np.asarray(plan.grids.steps.guide.edges)
    if any(map(is_live, drive.pulses)):
        knots = frozen_signals(request.junction, request.times, drive).knots
        times = np.unique(np.append(np.linspace(edges[:-1], edges[1:], _SAMPLES), knots).clip(0, plan.end))

        def sampled(pulse: Pulse) -> Pulse:
            return Sampled(times, pulse(times)) if is_live(pulse) else pulse

        drive = replace(drive, pulses=tuple(map_operands(pulse, sampled) for pulse in drive.pulses))
    return request._replace(drive=drive)


def of_one_drive(request: Request, levels: tuple[int, ...], count: int) -> Complex[AnyArray, "*batch levels levels"]:
    """The c of `results.fidelity` among these of the `count` levels that a request of `evolve` follows."""
    plan, values, _ = run_once(_of_all_states(request, levels, count))
    return _gained(request, plan, values)


class SeaSolver(PreparedRuns[AnyArray]):
    """The same for the drives of a solver. It may be made while a program is being traced."""

    def __init__(self, request: Request, levels: tuple[int, ...], count: int) -> None:
        request = _of_all_states(request, levels, count)
        with jax.core.eval_context():
            super().__init__(request, plan_for_derivatives(request)[0])

    def of_drive(self, drive: Drive, warn: bool) -> Complex[AnyArray, "*batch levels levels"]:
        """That c, for a drive that has been checked."""
        return self._call(drive, warn)

    def _result(self, drive: Drive, plan: Plan, values: AnyArray, error: AnyArray, warn: bool) -> AnyArray:
        return _gained(self._request._replace(drive=drive), plan, values)


def _of_all_states(request: Request, levels: tuple[int, ...], count: int) -> Request:
    """The request of `simulate` in which these levels start half filled, and their matrix is observed."""

    def half_filled(_: OpenSystem, found: States) -> dict[int, float]:
        return {level + (len(found) - count) // 2: 0.5 for level in levels}

    changes = {"method": "auto", "time_step": None, "filling": FillingRule(half_filled), "coherent": levels}
    return request._replace(options=replace(request.options, **changes))  # type: ignore[arg-type]


def _gained(request: Request, plan: Plan, values: AnyArray) -> Complex[AnyArray, "*batch levels levels"]:
    """That matrix less 1/2, from the values of its run."""
    matrix = plan.method.members[0].layout(request.drive.controls).targets.coherences(values[..., 0, :])
    return (matrix if isinstance(request.junction, Junction) else matrix.swapaxes(0, 1)) - np.eye(matrix.shape[-1]) / 2
