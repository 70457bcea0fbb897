"""The paper's junctions and drives, with the gap as the unit. Figures that show the same run share it."""

import functools

import numpy as np

import jaxbdg as jb
from jaxbdg.pulses import PulseLike


def _times(end: float) -> np.ndarray:
    return np.linspace(0, end, round(10 * end) + 1)


@functools.cache
def normal_dot(bias: float, right_gap: float = 1.0) -> jb.Result:
    junction = jb.models.dot(level=0.5, gamma=0.2, gap=(0.0, right_gap))
    return jb.simulate(junction, _times(50), bias={"L": bias})


@functools.cache
def dc_bias(bias: float) -> jb.Result:
    return jb.simulate(jb.models.dot(), _times(250 if bias < 1 else 100 if bias < 2 else 50), bias={"L": bias})


@functools.cache
def switch_off(n: int) -> jb.Result:
    pulse = jb.pulses.Step(1.0, stop=5 * np.pi + n * np.pi / 8)
    return jb.simulate(jb.models.dot(), _times(70), bias={"L": pulse})


@functools.cache
def microwaves(frequency: float, bias: float = 0.0) -> jb.Result:
    pulse = jb.pulses.Sine(0.05 * frequency, frequency) + bias
    return jb.simulate(jb.models.dot(), _times(250), bias={"L": pulse})


@functools.cache
def chain(bias: float, ripple: float = 0.0) -> jb.Result:
    drive: dict[str, PulseLike] = {"L": bias, "R": jb.pulses.Sine(ripple, 0.4)}
    return jb.simulate(jb.models.chain(21, gamma=2.0), _times(70)[::3], bias=drive)
