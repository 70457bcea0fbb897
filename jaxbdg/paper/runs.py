"""The paper's junctions and drives, with the gap as the unit. Figures that show the same run share it."""

import functools

import numpy as np
from jaxtyping import Float

import jaxbdg as jb
from jaxbdg.pulses import PulseLike


def _times(end: float) -> Float[np.ndarray, " times"]:
    """Ten output times in each unit, up to `end`."""
    return np.linspace(0, end, round(10 * end) + 1)


@functools.cache
def normal_dot(bias: float, right_gap: float = 1.0) -> jb.Result:
    """A bias step on the normal lead of a dot whose other lead has this gap."""
    junction = jb.models.dot(level=0.5, gamma=0.2, gap=(0.0, right_gap))
    return jb.simulate(junction, _times(50), bias={"L": bias})


@functools.cache
def dc_bias(bias: float) -> jb.Result:
    """A bias step on the dot between superconductors, for longer at a lower bias."""
    return jb.simulate(jb.models.dot(), _times(250 if bias < 1 else 100 if bias < 2 else 50), bias={"L": bias})


@functools.cache
def switch_off(n: int) -> jb.Result:
    """A bias of one gap that is switched off after five periods and n eighths."""
    pulse = jb.pulses.Step(1.0, stop=5 * np.pi + n * np.pi / 8)
    return jb.simulate(jb.models.dot(), _times(70), bias={"L": pulse})


@functools.cache
def microwaves(frequency: float, bias: float = 0.0) -> jb.Result:
    """A weak tone on the dot, with a constant bias."""
    pulse = jb.pulses.Sine(0.05 * frequency, frequency) + bias
    return jb.simulate(jb.models.dot(), _times(250), bias={"L": pulse})


@functools.cache
def chain(bias: float, ripple: float = 0.0) -> jb.Result:
    """A bias step on the chain of 21 sites, with a tone of this amplitude on the other lead."""
    drive: dict[str, PulseLike] = {"L": bias, "R": jb.pulses.Sine(ripple, 0.4)}
    return jb.simulate(jb.models.chain(21, gamma=2.0), _times(70)[::3], bias=drive)
