"""`green_functions`: the two-time Green's functions of a driven junction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import jax
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import is_traced
from jaxbdg._util.machine import COMPLEX, in_gigabytes
from jaxbdg._util.threads import serial_blas
from jaxbdg.api.arguments import Bias, Gate, Pairing, Peierls, Terms, lists_its_arguments, parse_request
from jaxbdg.results.green import GreenFunctions
from jaxbdg.system.interactions import Interaction
from jaxbdg.system.junction import Junction
from jaxbdg.system.observables import Site
from jaxbdg.transient.grids.grids import UNTHINNED
from jaxbdg.transient.grids.size import memory_limit
from jaxbdg.transient.options import Options
from jaxbdg.transient.start import start
from jaxbdg.transient.states.green import correlations
from jaxbdg.transient.states.method import StatesMethod

_COPIES = 16  # of one function that are alive at once while its error is estimated


@lists_its_arguments
def green_functions(
    junction: Junction,
    times: ArrayLike,
    *,
    sites: Site | Sequence[Site] | None = None,
    bias: Bias | None = None,
    gate: Gate | None = None,
    phase: Bias | None = None,
    peierls: Peierls | None = None,
    pairing: Pairing | None = None,
    terms: Terms | None = None,
    tolerance: float = Options.tolerance,
    filling: Mapping[int, float] | None = None,
    interaction: Interaction | None = None,
    time_step: float | None = None,
    states: int | None = None,
    precision: Literal["double", "single"] = "double",
    devices: Literal["all"] | Sequence[jax.Device] | None = None,
    chunk: int | None = None,
    max_rows: int = Options.max_rows,
    max_steps: int = Options.max_steps,
    max_memory: float | None = None,
    progress: bool | None = None,
    checkpoint_interval: float = Options.checkpoint_interval,
) -> GreenFunctions:
    """The lesser, greater and retarded Nambu Green's functions at all pairs of `times`.

    Args:
        junction: in equilibrium up to t = 0, and driven from then on.
        times: ascending from 0 or later. They serve as both t and t'.
        sites: the central sites on which the functions are wanted. None is all of them.
        bias, gate, phase, peierls, pairing, terms: the drive, as for `simulate`.
        tolerance: the largest absolute error of each element.
        filling, interaction: the initial state and the mean fields, as for `simulate`.
        time_step, states: fixed grids in place of refined ones, as for `simulate`.
        precision, devices, chunk: where and how it runs, as for `simulate`.
        max_rows, max_steps, max_memory: the limits beyond which a run is refused.
        progress: whether to show a bar. None shows one for long runs in terminals and notebooks.
        checkpoint_interval: has no effect, because these runs are not checkpointed.

    Returns:
        `GreenFunctions`, with `lesser`, `greater` and `retarded` as arrays [t, t', a, b], and their `error` as [t, t'].

    Example:
        >>> import jaxbdg as jb
        >>> green = jb.green_functions(jb.models.dot(lead_hopping=2.0), [0.0, 1.0], tolerance=1e-2)
        >>> round(float(2 * green.lesser[0, 0, 0, 0].imag), 2)  # the density of both spins
        1.0
    """
    request = parse_request(**{name: value for name, value in locals().items() if name != "sites"})
    chosen = checks.orbitals("sites", range(junction.sites) if sites is None else sites, junction.sites)
    if len(set(chosen)) < max(len(chosen), 1):
        raise ValueError(f"sites must list at least one site, and none twice. Got {chosen}.")
    if is_traced([pulse(request.times[-1:]) for pulse in request.drive.pulses]):
        raise TypeError("green_functions cannot be differentiated or mapped over. Call it with plain numbers.")
    size = _COPIES * COMPLEX * (2 * len(chosen) * len(request.times)) ** 2
    if size > memory_limit(request.options):
        raise ValueError(f"times and sites would take about {in_gigabytes(size)}. Ask for fewer, or raise max_memory.")
    request = request._replace(options=replace(request.options, method="states", cutoff=UNTHINNED))
    with serial_blas():
        method, signals, _ = start(request)
        assert isinstance(method, StatesMethod)
        values, error = correlations(method, signals, request.times, chosen)
    return GreenFunctions(request.times, chosen, 1j * values[:, :, 0], -1j * values[:, :, 1], error)
