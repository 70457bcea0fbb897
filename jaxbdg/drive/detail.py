"""The time steps that a derivative by a pulse's numbers needs, whatever their values are.

A smooth pulse may be made of many samples. The derivative by one of them is the response to a narrow peak, which the
steps must resolve although the pulse itself has none. The numbers here leave less than 1% in the norm of a gradient, as
measured on dots under each kind of drive.
"""

from collections.abc import Iterator

import jax
import numpy as np

from jaxbdg._util.arrays import is_traced, known_value
from jaxbdg.drive.controls import Control, Drive
from jaxbdg.pulses import Gaussian, Pulse, Sampled, Sine, Spline, is_built_in, operands

_PER_PEAK = 3  # steps from one sample or knot to the next, or in the width of a Gaussian
_FOR_AMPLITUDES = 2  # the same for single states, which answer more smoothly than a current
_PER_KINK = 64  # the same for straight lines, if an observable has their kinks. Its error falls only as the step.
_ANGLE = 0.5  # by which a step turns a tone


def needed_steps(drive: Drive, end: float, has_currents: bool) -> list[tuple[float, float, float]]:
    """The (start, stop, step) of each stretch in which a traced pulse limits the step."""
    needed: list[tuple[float, float, float]] = []
    per_peak = _PER_PEAK if has_currents else _FOR_AMPLITUDES
    for control, pulse in zip(drive.controls, drive.pulses):
        if is_traced(pulse) or (not is_built_in(pulse) and is_traced(pulse(np.zeros(1)))):
            shows_kinks = has_currents and _acts_at_once(control)
            for operand in operands(pulse):
                needed += _of_operand(operand, end, per_peak, _PER_KINK if shows_kinks else per_peak)
    clipped = ((float(max(start, 0)), float(min(stop, end)), float(step)) for start, stop, step in needed)
    return [(start, stop, step) for start, stop, step in clipped if start < stop and step > 0]


def _acts_at_once(control: Control) -> bool:
    """Whether a current or a voltage depends on its present value, and not only on its past."""
    if control.kind == "terms":
        return any(i != j for i, j, _ in control.where)
    return control.is_angle or control.is_in_circuit


def _of_operand(pulse: Pulse, end: float, per_peak: int, per_sample: int) -> Iterator[tuple[float, float, float]]:
    """The stretch of one term or factor, if it has one. Times that are hidden count as spread over the run."""
    if not is_built_in(pulse):
        if (count := count_traced(pulse)) > 1:
            yield 0, end, end / count / per_sample
    elif isinstance(pulse, Sampled | Spline) and is_traced(pulse):
        knots = known_value(pulse.knots())
        start, stop = (0, end) if knots is None else knots[[0, -1]]
        yield start, stop, (stop - start) / len(pulse.values) / (per_peak if isinstance(pulse, Spline) else per_sample)
    elif isinstance(pulse, Gaussian) and (knots := known_value(pulse.knots())) is not None:
        yield knots[0], knots[-1], float(np.asarray(known_value(pulse.width))) / per_peak
    elif isinstance(pulse, Sine) and (frequency := known_value(pulse.frequency)):
        yield 0, end, _ANGLE / abs(float(frequency))


def count_traced(pulse: Pulse) -> int:
    """How many traced numbers a user's code combines with the time: its samples, or the weights of its basis.

    A function that takes one entry from a long array of parameters has one.
    """
    try:
        program = jax.make_jaxpr(lambda time: pulse.at(time))(np.float64(0))
    except jax.errors.JAXTypeError:  # it treats t with NumPy
        return sum(array.size for array in jax.tree.leaves(pulse) if is_traced(array))
    numbers = {id(name): value.size for name, value in zip(program.jaxpr.constvars, program.consts) if is_traced(value)}
    held, timed = sum(numbers.values()), set(map(id, program.jaxpr.invars))
    combined: dict[int, int] = {}
    for operation in program.eqns:
        inputs = {id(name): numbers.get(id(name), 0) for name in operation.invars}
        if timed.isdisjoint(inputs):
            numbers |= {id(name): min(sum(inputs.values()), name.aval.size) for name in operation.outvars}
        else:
            timed.update(map(id, operation.outvars))
            combined |= inputs
    return min(sum(combined.values()), held)
