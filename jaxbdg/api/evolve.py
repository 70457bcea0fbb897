"""`evolve` and `prepare_evolution`: single states, which are planned and refined as `simulate` is."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxbdg._util.arrays import AnyArray, is_hidden, namespace, numpy_rules, to_device
from jaxbdg.api import sea
from jaxbdg.api.arguments import Bias, Gate, Pairing, Peierls, Terms, lists_its_arguments, parse_request
from jaxbdg.api.planning import plan_for_derivatives, run_once
from jaxbdg.api.solver import PreparedRuns, shared_fields
from jaxbdg.drive.controls import Drive
from jaxbdg.drive.signals import known
from jaxbdg.results.evolution import Evolution, Sea, with_sea
from jaxbdg.system.junction import Junction
from jaxbdg.transient.control.plan import Plan
from jaxbdg.transient.options import Options
from jaxbdg.transient.single.method import SingleMethod
from jaxbdg.transient.single.starts import check_packets
from jaxbdg.transient.start import Request

_MOST_STEPS = 10 * Options.max_steps  # by default, since a step of a few states costs so much less


@lists_its_arguments
def evolve(
    junction: Junction,
    times: ArrayLike,
    *,
    initial: tuple[ArrayLike, ArrayLike] | None = None,
    target: Junction | None = None,
    max_energy: float | None = None,
    bias: Bias | None = None,
    gate: Gate | None = None,
    phase: Bias | None = None,
    peierls: Peierls | None = None,
    pairing: Pairing | None = None,
    terms: Terms | None = None,
    tolerance: float = Options.tolerance,
    time_step: float | None = None,
    precision: Literal["double", "single"] = "double",
    devices: Literal["all"] | Sequence[jax.Device] | None = None,
    max_steps: int = _MOST_STEPS,
    max_memory: float | None = None,
    progress: bool | None = None,
) -> Evolution:
    """Follow single states under a drive, without the Fermi sea: the junction's levels, or wave packets.

    Args:
        junction: whose states are followed. Its temperature plays a part only in a `fidelity`.
        times: the output times, ascending from 0 or later, at any spacing.
        initial: wave packets (u, v) on the center, as two arrays (states, sites) for electrons and holes. The leads
            start empty. None starts one state in each level of `bound_states(junction)`.
        target: the junction onto whose levels the propagator projects, if the drive turns this one into another. It may
            differ in its center and in its leads' phases.
        max_energy: levels further from `mu` are not followed, and count as leakage. A long run is much faster without
            the levels outside the bands of a lattice, whose fast phases must otherwise meet the tolerance too.
        bias, gate, phase, peierls, pairing, terms: the drive, as for `simulate`.
        tolerance: the largest absolute error of any amplitude, its phase included. An `AccuracyWarning` tells if it
            could not be met.
        time_step: one step for all of the finest run, in place of steps that follow the drive.
        precision, devices: where and how it runs, as for `simulate`. Devices share a `vmap`, or else the states.
        max_steps, max_memory: the limits beyond which a run is refused.
        progress: whether to show a bar. None shows one for long runs in terminals and notebooks.

    Returns:
        An `Evolution`, with the `propagator` among the levels, the `leakage` out of them, the amplitudes `u` and `v` on
        the center, and the `gate` on the qubit's states with its `fidelity`.

    Example:
        >>> import math
        >>> import jaxbdg as jb
        >>> qubit = jb.models.point_contact(0.97, gamma=5.0, phase=math.pi)
        >>> splitting = 2 * jb.bound_states(qubit).energies[1]
        >>> evolution = jb.evolve(qubit, [375.0], phase={"L": jb.pulses.Sine(0.02, splitting)})
        >>> round(float(abs(evolution.propagator[0, 1, 0]) ** 2), 2)  # a flip
        1.0
    """
    request = _parse(**locals())
    plan, values, error = run_once(request)
    evolution = make_evolution(request.junction, request.drive, plan, values, error)
    among = functools.partial(sea.of_one_drive, _kept(request, plan, evolution), count=evolution.leakage.shape[-1])
    return with_sea(evolution, Sea(functools.cache(among)))


@lists_its_arguments
def prepare_evolution(
    junction: Junction | Sequence[Junction],
    times: ArrayLike,
    *,
    initial: tuple[ArrayLike, ArrayLike] | None = None,
    target: Junction | Sequence[Junction] | None = None,
    max_energy: float | None = None,
    bias: Bias | None = None,
    gate: Gate | None = None,
    phase: Bias | None = None,
    peierls: Peierls | None = None,
    pairing: Pairing | None = None,
    terms: Terms | None = None,
    tolerance: float = Options.tolerance,
    time_step: float | None = None,
    precision: Literal["double", "single"] = "double",
    devices: Literal["all"] | Sequence[jax.Device] | None = None,
    max_steps: int = _MOST_STEPS,
    max_memory: float | None = None,
    progress: bool | None = None,
) -> EvolutionSolver:
    """Choose the steps of `evolve` once, for drives like the given one.

    Args:
        junction: one junction, or a list of them with the same sites, leads and number of levels. All take the same
            drive, and results gain a first axis for them.
        times, initial, max_energy: the output times and the states, for all calls of the solver.
        target: as for `evolve`. A list of junctions may have a list of as many targets.
        bias, gate, phase, peierls, pairing, terms: a drive that only serves to choose the steps. Give the strongest and
            fastest that you expect.
        tolerance: that the steps meet for this drive.
        time_step, precision, max_steps, max_memory: as for `evolve`.
        devices: "all" or a list of JAX devices, which share the junctions of a list, or else as for `evolve`.
        progress: whether to show a bar, while planning and in the solver's calls.

    Returns:
        An `EvolutionSolver`: a pure JAX function from a drive to an `Evolution`.

    Example:
        >>> import jaxbdg as jb
        >>> dots = [jb.models.dot(level=level) for level in (0.1, 0.2, 0.3)]
        >>> solver = jb.prepare_evolution(dots, [5.0], gate={0: jb.pulses.Sine(0.2, 1.1)})
        >>> solver(gate={0: jb.pulses.Sine(0.1, 1.1)}).propagator.shape
        (3, 1, 2, 2)
    """
    request = _parse(**locals(), takes_list=True)
    return EvolutionSolver(request, *plan_for_derivatives(request)[:2])


class EvolutionSolver(PreparedRuns[Evolution]):
    """A pure function from a drive to an `Evolution`. It works under `jit`, `grad`, `jacfwd` and `vmap`.

    `prepare_evolution` makes one. It is called as a `Solver` is, and has the same attributes and `estimate_error`.

    Example:
        >>> import jaxbdg as jb
        >>> solver = jb.prepare_evolution(jb.models.dot(), [5.0], gate={0: jb.pulses.Sine(0.2, 1.09)})
        >>> float(abs(solver().propagator[0, 0, 0]).round(6))  # no drive
        1.0
    """

    def __init__(self, request: Request, plan: Plan, values: np.ndarray) -> None:
        self._typical = make_evolution(request.junction, request.drive, plan, values, plan.error)
        super().__init__(sea.recorded(request, plan), plan)
        self._sea = functools.cache(functools.partial(sea.SeaSolver, self._request, count=values.shape[-1]))

    def _drive(self, **pulses: Any) -> Drive:
        if pulses["circuit"] is not None:
            raise ValueError("circuit: single states carry no current that a circuit could see. Use prepare.")
        return super()._drive(**pulses).with_gates_as_terms()

    def _result(self, drive: Drive, plan: Plan, values: AnyArray, error: AnyArray, warn: bool) -> Evolution:
        evolution = make_evolution(self.junction, drive, plan, values, error)
        drive = _kept(self._request._replace(drive=drive), plan, evolution).drive
        return with_sea(evolution, Sea(lambda levels: self._sea(levels).of_drive(drive, warn), self._typical, warn))


def _kept(request: Request, plan: Plan, evolution: Evolution) -> Request:
    """The request as a later run of its sea needs it. It is left as it is if no fidelity could ask for that."""
    if not evolution.starts_in_levels or is_hidden(evolution):
        return request
    is_closed = evolution.leakage.shape[-1] <= 2 and known(evolution.leakage).max() < plan.options.tolerance
    return request if is_closed else sea.recorded(request, plan)


def _parse(initial: Any, target: Any, **arguments: Any) -> Request:
    """Checks the arguments of `evolve`, which are given by name."""
    if not isinstance(target, Junction | list | tuple | None):
        raise TypeError(f"target must be the Junction whose levels are wanted, got a {type(target).__name__}.")
    request = parse_request(**arguments, occupations=True if target is None else target, followed_as="target")
    packets = None if initial is None else check_packets(initial, request.members[0].junction.sites)
    options = replace(request.options, method="single", packets=packets)
    return request._replace(drive=request.drive.with_gates_as_terms(), options=options)


@numpy_rules
def make_evolution(
    junction: Junction | tuple[Junction, ...],
    drive: Drive,
    plan: Plan,
    values: Complex[AnyArray, "times ..."],
    error: Float[AnyArray, " times"],
) -> Evolution:
    """The `Evolution` of a drive, from the amplitudes of each state on the center and in the levels."""
    starts = [member.starts for member in plan.method.members if isinstance(member, SingleMethod)]
    energies, nambu = np.array([each.followed.energies for each in starts]), plan.method.system.nambu
    values, energies = (values, energies[0]) if isinstance(junction, Junction) else (values.swapaxes(0, 1), energies)
    u, v, propagator = namespace(values).split(values, [nambu.sites, 2 * nambu.sites], axis=-2)
    leakage = starts[0].weights - (propagator * propagator.conj()).real.sum(axis=-2)
    arrays = {"propagator": propagator, "u": u.swapaxes(-1, -2), "v": v.swapaxes(-1, -2), "leakage": leakage}
    return Evolution(
        **to_device(arrays | {"energies": energies}),
        **shared_fields(junction, drive, plan, error),
        form="singlet" if nambu.sign < 0 else "general",
        starts_in_levels=plan.options.packets is None,
    )
