"""`prepare_stationary`: what is stationary, as pure functions for `jit` and `vmap`."""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbdg._util.arrays import is_hidden, numpy_rules
from jaxbdg.api.arguments import DRIVES
from jaxbdg.api.at_rest import plan_equilibrium
from jaxbdg.api.equilibrium import equilibrium
from jaxbdg.api.iv import PlannedCurve, iv_curve, traced_conductance
from jaxbdg.api.out_of_range import needs_new_plan, unless_wrong
from jaxbdg.api.phases import PlannedPhases, current_phase
from jaxbdg.api.steady import PlannedSteadyState, steady_state
from jaxbdg.results.curve import IVCurve, with_origin
from jaxbdg.stationary.spectrum import BoundStates, PlannedLevels, bound_states
from jaxbdg.stationary.traced import check_same_kind, has_new_gap
from jaxbdg.system.junction import Junction, check_junction
from jaxbdg.system.observables import Deferred, Observables, assembled

_PLANS: dict[Callable[..., Any], Any] = {
    equilibrium: plan_equilibrium,
    bound_states: PlannedLevels,
    current_phase: PlannedPhases,
    steady_state: PlannedSteadyState,
    iv_curve: PlannedCurve,
}


@numpy_rules
def prepare_stationary(
    function: Callable[..., Any], junction: Junction, *arguments: Any, **options: Any
) -> StationarySolver:
    """Plan one call on the host, and return a pure function that repeats it with other numbers.

    The plan fixes the sizes: how many sidebands, panels and levels there are. So prepare the hardest case of a sweep,
    which has the lowest bias, the highest transmission and temperature, the least broadening and the strongest tone.
    For wide bands and simple chains the function computes nothing on the host, and runs on any device.

    Args:
        function: `equilibrium`, `bound_states`, `steady_state`, `analysis.current_phase` or `analysis.iv_curve`.
        junction: with plain numbers.
        *arguments, **options: the other arguments of that function.

    Returns:
        A `StationarySolver`, which takes a junction of the same shape, and new phases, biases or drives.

    Example:
        >>> import jax
        >>> import jaxbdg as jb
        >>> relation = jb.prepare_stationary(jb.analysis.current_phase, jb.models.point_contact(0.5), 1.0)
        >>> current = jax.jit(lambda transmission, phase: relation(jb.models.point_contact(transmission), phase))
        >>> round(float(current(1.0, 2.0)), 4)  # -sin(φ / 2)
        -0.8415
    """
    if not callable(function) or function not in _PLANS:
        raise TypeError(
            "function must be jaxbdg.equilibrium, bound_states, steady_state, analysis.current_phase or "
            f"analysis.iv_curve itself, got {function!r:.80}. For a run in time, use prepare."
        )
    try:
        inspect.signature(function).bind(junction, *arguments, **options)
    except TypeError as error:
        raise TypeError(f"{function.__name__} cannot be prepared with these arguments: {error}.") from None
    plan = _PLANS[function](junction, *arguments, **options)
    kept = {name: own for name, own in options.items() if name not in (*DRIVES, "phases", "biases")}
    return StationarySolver(function, plan, copy.deepcopy(kept))


class StationarySolver:
    """A pure function from a junction to what is stationary. It works under `jit`, `grad`, `jacfwd` and `vmap`.

    `prepare_stationary` makes one. Its results estimate their own error. For numbers that the plan does not suit, a
    plain call plans anew. A program cannot, and warns or raises an error.

    Attributes:
        junction: the one that it was prepared with.

    Example:
        >>> import jaxbdg as jb
        >>> solver = jb.prepare_stationary(jb.equilibrium, jb.models.dot(phase=1.0))
        >>> solver
        StationarySolver of equilibrium, for Junction(sites=1, leads=['L', 'R'], mu=0, temperature=0, form='singlet')
    """

    def __init__(self, function: Callable[..., Any], plan: Any, options: dict[str, Any]) -> None:
        self.junction, self._name, self._plan = plan.junction, function.__name__, plan
        self._function, self._options = function, options

    def __repr__(self) -> str:
        return f"StationarySolver of {self._name}, for {self.junction!r}"

    @numpy_rules
    def __call__(self, junction: Junction, *arguments: Any, check: bool = True, **drives: Any) -> Any:
        """Repeat the prepared call.

        Args:
            junction: of the prepared shape. Build it from traced numbers inside the function that JAX transforms.
            *arguments: the phases of `current_phase`, or the biases of `iv_curve`, as many as you like.
            check: whether to check the error. Under `jit` and `vmap` that takes one call from the program to the host,
                which gives an `AccuracyWarning` if the tolerance may be missed. With False, look at the result's
                `error` or `drift` yourself.
            **drives: of `steady_state` or `iv_curve`, in the prepared form. Only those that are given here act.

        Returns:
            What the prepared function returns.

        Raises:
            RuntimeError: from a program, if the tolerance is surely missed.
        """
        check_same_kind(check_junction(junction, any_size=True, traceable=True), self.junction)
        try:
            inspect.signature(self._plan.anywhere).bind(junction, *arguments, **drives)
        except TypeError as error:
            raise TypeError(
                f"A prepared {self._name} keeps its options, and takes only what may change: {error}."
            ) from None
        result, excess = self._plan.anywhere(junction, *arguments, **drives)
        excess = jnp.where(has_new_gap(junction, self.junction), np.inf, excess)
        if check and needs_new_plan(excess):
            return self._function(junction, *arguments, **self._options, **drives)
        if check and is_hidden(excess):
            result = _times(result, unless_wrong(excess))
        if isinstance(result, IVCurve):
            drives = self._plan.recorded(drives)
            curve = functools.partial(self, junction, check=check, **drives)
            slopes = functools.partial(traced_conductance, curve, result.bias)
            noise = functools.partial(self._plan.noise, junction, result.bias, **drives)
            result = with_origin(result, self.junction, slopes, noise)
        return result


def _times(result: Any, factor: jax.Array) -> Any:
    """The result with its values times a factor. Its errors stay, so that they can still be read."""
    if isinstance(result, IVCurve):
        return result._replace(current=result.current * factor)
    if isinstance(result, BoundStates):
        return dataclasses.replace(result, energies=result.energies * factor, u=result.u * factor, v=result.v * factor)
    if not isinstance(result, Observables):
        return result * factor
    fields = {field.name: vars(result)[field.name] for field in dataclasses.fields(result)}
    for name, value in fields.items():
        if isinstance(value, Deferred):
            fields[name] = Deferred(lambda value=value: _times(value.value(), factor))  # type: ignore[misc]
        elif name[0] != "_" and name not in ("error", "pairs", "bonds"):
            fields[name] = jax.tree.map(lambda leaf: leaf * factor, value)
    return assembled(type(result), **fields)
