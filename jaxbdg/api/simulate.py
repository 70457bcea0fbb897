"""`simulate` and `prepare`. Both plan a run by refining it, and `prepare` keeps the plan."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Literal

import jax
from numpy.typing import ArrayLike

from jaxbdg.api.arguments import Bias, Circuits, Gate, Pairing, Peierls, Terms, lists_its_arguments, parse_request
from jaxbdg.api.planning import plan_for_derivatives, run_once
from jaxbdg.api.solver import Solver, make_result
from jaxbdg.results.result import Result
from jaxbdg.system.interactions import Interaction
from jaxbdg.system.junction import Junction
from jaxbdg.transient.options import Options


@lists_its_arguments
def simulate(
    junction: Junction,
    times: ArrayLike,
    *,
    bias: Bias | None = None,
    gate: Gate | None = None,
    phase: Bias | None = None,
    peierls: Peierls | None = None,
    pairing: Pairing | None = None,
    terms: Terms | None = None,
    circuit: Circuits | None = None,
    tolerance: float = Options.tolerance,
    method: Literal["auto", "contour", "states", "reduced"] = "auto",
    filling: Mapping[int, float] | None = None,
    operators: Mapping[str, ArrayLike] | None = None,
    observe: Sequence[str] | None = None,
    occupations: bool | Junction = False,
    interaction: Interaction | None = None,
    time_step: float | None = None,
    cutoff: float | None = None,
    states: int | None = None,
    extrapolate: bool = True,
    precision: Literal["double", "single"] = "double",
    devices: Literal["all"] | Sequence[jax.Device] | None = None,
    chunk: int | None = None,
    max_rows: int = Options.max_rows,
    max_steps: int = Options.max_steps,
    max_memory: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = Options.checkpoint_interval,
) -> Result:
    """Follow a junction that is in equilibrium up to t = 0 and driven from then on.

    A pulse is one of `jaxbdg.pulses`, a number for a step at t = 0, or a function of t. Energies are in any one unit,
    and times in its inverse: ħ = 1.

    Args:
        junction: what is simulated.
        times: the output times, ascending from 0 or later, at any spacing.
        bias: {lead name: pulse}, which raises the electron energies of that lead.
        gate: {site: pulse}, which raises the electron energy of that site. A key may be a tuple of sites.
        phase: {lead name: pulse}, which is added to the phase of that lead's gap. A bias U is the phase -2∫U dt.
        peierls: {(i, j): pulse}, a phase A that multiplies hamiltonian[i, j] by exp(iA).
        pairing: {site: pulse} or {(i, j): pulse}, a complex field that is added to the junction's pairing.
        terms: [(matrix, pulse)], Hermitian matrices that are added to the hamiltonian, each times its pulse.
        circuit: a `Circuit`, or a list of them for several leads. Its voltage adds to the `bias` of its lead.
        tolerance: the largest absolute error of densities, of pair amplitudes, and of currents and voltages in units of
            the junction's largest gap. An `AccuracyWarning` tells if it could not be met.
        method: "contour" propagates a few rows at complex energies, at a cost linear in the length of the run. "states"
            propagates scattering states, which suits long centers, and is needed for leads with a filling of their
            own. "reduced" follows a small model of what the drive reaches and `observe` sees, which
            suits large centers. "auto" takes the cheapest one that applies.
        filling: {index: occupation} at t = 0, for levels of `bound_states(junction)`. The others are thermal.
        operators: {name: matrix} of further one-body observables. A stack of matrices gives an array.
        observe: the names of the only leads and `operators` that are wanted. The result then has nothing else, not
            even their bound and continuum shares, and a large center runs far faster.
        occupations: True follows the occupation of each bound state too. A junction, which may differ in its center and
            in its leads' phases, follows those of its own. They hold when the drive has turned this one into it.
        interaction: `Hubbard(u)`, or a function from `Observables` to a dict of mean fields, with any of
            the keys "potential", "pairing" and "peierls".
        time_step: one step for all of the finest run, in place of steps that follow the drive. This grid and the next
            two are refined to the tolerance unless they are given. Given ones keep the error estimate, and its warning.
        cutoff: the depth below `mu` from which the energy mesh is thinned.
        states: about how many scattering states to propagate. This and `cutoff` imply the method "states".
        extrapolate: with False, return the plain second-order run with the finest steps.
        precision: of the propagation. "single" is for GPUs that are slow in double, at tolerances from 1e-4 up.
        devices: "all" or a list of JAX devices, which share the pulses of a `vmap`, or else the rows of the method
            "states". None is JAX's default.
        chunk: how many of those rows each device propagates at a time. None chooses by the cost and its memory.
        max_rows: a run with more rows is refused. Those that only estimate its error may have some more.
        max_steps: a run with more time steps is refused.
        max_memory: a run that would need more bytes on the host is refused. None is 80% of what the process may use.
        progress: whether to show a bar. None shows one for long runs in terminals and notebooks.
        checkpoint: a file to which progress is written. The same call resumes from it after a kill.
        checkpoint_interval: the seconds between its writes.

    Returns:
        A `Result`, with one entry for each of `times` in `current[lead]`, `density`, `pairing`, `bond_currents`,
        `operators[name]` and `occupations`. Its `bound` and `continuum` split these by the kind of initial state,
        `error` is their estimated error, and `settings` tells the method and the grids that were chosen. A lead with a
        circuit also has its `voltage[lead]`.

    Raises:
        RuntimeError: if the mean fields at rest, or the equations of a circuit in its steps, do not converge.

    Example:
        >>> import jaxbdg as jb
        >>> result = jb.simulate(jb.models.dot(), [1.0, 2.0], bias={"L": 1.0})
        >>> [round(float(current), 2) for current in result.current["L"]]
        [0.42, 0.29]
    """
    request = parse_request(**locals())
    return make_result(junction, request.drive, *run_once(request))


@lists_its_arguments
def prepare(
    junction: Junction | Sequence[Junction],
    times: ArrayLike,
    *,
    bias: Bias | None = None,
    gate: Gate | None = None,
    phase: Bias | None = None,
    peierls: Peierls | None = None,
    pairing: Pairing | None = None,
    terms: Terms | None = None,
    circuit: Circuits | None = None,
    tolerance: float = Options.tolerance,
    method: Literal["auto", "contour", "states", "reduced"] = "auto",
    filling: Mapping[int, float] | None = None,
    operators: Mapping[str, ArrayLike] | None = None,
    observe: Sequence[str] | None = None,
    occupations: bool | Junction | Sequence[Junction] = False,
    interaction: Interaction | None = None,
    time_step: float | None = None,
    cutoff: float | None = None,
    states: int | None = None,
    extrapolate: bool = True,
    precision: Literal["double", "single"] = "double",
    devices: Literal["all"] | Sequence[jax.Device] | None = None,
    chunk: int | None = None,
    max_rows: int = Options.max_rows,
    max_steps: int = Options.max_steps,
    max_memory: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = Options.checkpoint_interval,
) -> Solver:
    """Choose the grids once, for drives like the given one. It takes as long as `simulate`.

    Args:
        junction: one junction, or a list of them with the same sites, bonds and leads. All take the same drive, and
            results gain a first axis for them.
        times: when it is observed, for all calls of the solver.
        bias, gate, phase, peierls, pairing, terms, circuit: a drive as for `simulate`, which only serves to choose the
            grids. Give the strongest and fastest that you expect.
        tolerance: that the grids meet for this drive.
        filling, operators, observe, occupations, interaction: the initial state, the observables and the mean fields,
            as for `simulate`. A list of junctions may have a list of as many in `occupations`. A solver with the method
            "reduced" serves only drives on the places of this one.
        method, time_step, cutoff, states, extrapolate: the method, and fixed grids in place of refined ones.
        precision, devices, chunk: where and how the solver runs. The devices share the junctions of a list.
        max_rows, max_steps, max_memory: the limits beyond which a run is refused.
        progress: whether to show a bar, while planning and in the solver's calls.
        checkpoint, checkpoint_interval: a file from which planning resumes after a kill, and the seconds between its
            writes.

    Returns:
        A `Solver`: a pure JAX function from a drive to a `Result`.

    Example:
        >>> import jaxbdg as jb
        >>> solver = jb.prepare(jb.models.dot(), [1.0, 2.0], bias={"L": 1.0})
        >>> [round(float(solver(bias={"L": bias}).current["L"][0]), 2) for bias in (0.3, 1.0)]
        [0.16, 0.42]
    """
    request = parse_request(**locals(), takes_list=True)
    return Solver(request, plan_for_derivatives(request)[0])
