"""Each error names the argument, and says what to do."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Sampled, Sine, Step

DOT, CHAIN, LEAD = jb.models.dot(), jb.models.chain(3), jb.Lead(0, 1, 1, 1)


def run(times=(0, 1), junction=DOT, **arguments):
    return jb.simulate(junction, times, **arguments)


CASES = {
    r"hamiltonian must be Hermitian.*\[0, 1\].*conjugate": lambda: jb.Junction([[0, 1], [2, 0]], {}),
    r"onsite must be Hermitian": lambda: jb.Lead(1j, 1, 1, 1),
    r"terms\[0\] must be Hermitian": lambda: run(terms=[([[1j]], 1.0)]),
    r"hamiltonian must be a square matrix, got shape \(1, 2\)": lambda: jb.Junction([[0, 1]], {}),
    r"hopping must be a matrix of shape \(2, 2\)": lambda: jb.Lead(np.eye(2), 1, 1, [[1], [1]]),
    r"leads\['L'\].coupling must have shape \(1, 2\)": lambda: jb.Junction(np.eye(2), {"L": LEAD}),
    r"pairing must have shape \(2,\)": lambda: jb.Junction(np.eye(2), {}, pairing=[1, 2, 3]),
    r"pairing must be an antisymmetric": lambda: jb.Junction(np.eye(2), {}, pairing=1, form="general"),
    r"leads must be a dict": lambda: jb.Junction(0, [LEAD]),
    r"hamiltonian contains NaN or infinity. Give finite": lambda: jb.Junction(np.nan, {}),
    r"gap contains NaN or infinity": lambda: jb.models.dot(gap=np.inf),
    r"bias\['L'\] contains NaN": lambda: run(bias={"L": np.nan}),
    r"bias\['L'\] is NaN or infinite at t = 0.5": lambda: run(bias={"L": lambda t: jnp.sqrt(0.5 - t)}),
    r"bias\['L'\] must be real": lambda: run(bias={"L": 1j}),
    r"bias: unknown lead 'left'.*\['L', 'R'\]": lambda: run(bias={"left": 1}),
    r"bias must be a dict such as \{'L': 1.0\}": lambda: run(bias=1.0),
    r"gate: site 3 is out of range. Use 0 to 2": lambda: run(junction=CHAIN, gate={3: 1}),
    r"gate: site -1 is out of range": lambda: run(gate={-1: 1}),
    r"leads\['L'\].site: site 1 is out of range": lambda: jb.Junction(0, {"L": jb.WideBandLead(1, 1, 1)}),
    r"peierls: \(0, 2\) is not a bond": lambda: run(junction=CHAIN, peierls={(0, 2): 1}),
    r"temperature must be 0 or more": lambda: jb.models.dot(temperature=-1),
    r"gamma must be 0 or more": lambda: jb.models.dot(gamma=(1, -1)),
    r"times must ascend.*Sort them": lambda: run([0, 2, 1]),
    r"times must not be negative": lambda: run([-1, 1]),
    r"times must be a non-empty list": lambda: run([]),
    r"tolerance 1e-14 cannot be met.*1e-09 or more": lambda: run(tolerance=1e-14),
    r"tolerance 1e-06 cannot be met.*0.0001 or more": lambda: run(tolerance=1e-6, precision="single"),
    r"tolerance must be more than 0": lambda: run(tolerance=0),
    r"Unknown argument 'dt'.*time_step": lambda: run(dt=0.1),
    r"[\d,]{9} time steps.*limit is 1,000,000. Raise max_steps": lambda: run([1e6], bias={"L": 1}),
    r"at least [\d,]+ rows, and the limit is 100. Raise max_rows": lambda: run([100], bias={"L": 1}, max_rows=100),
    r"about [\d.]+ GB.*limit is 0.001 GB.*max_memory": lambda: run([1000], bias={"L": 1}, max_memory=1e6),
    r"filling: bound state 2 is out of range": lambda: run(filling={2: 1}),
    r"filling: levels 0 and 1 are particle-hole partners": lambda: run(filling={0: 1, 1: 1}),
    r"width must be positive": lambda: Gaussian(1, 0, 0),
    r"stop must not come before start": lambda: Step(1, 2, 1),
    r"times and values must have one length": lambda: Sampled([0, 1], [1]),
    r"several values.*Sampled.*jax.vmap": lambda: run(bias={"L": np.ones(3)}),
    r"amplitude must be one number \(sweep with jax.vmap": lambda: Sine([1, 2], 1),
    r"pulse <lambda> failed at t = .*ZeroDivisionError": lambda: run(bias={"L": lambda t: math.sin(t) / 0}),
    r"pulse <lambda> must return one number": lambda: run(bias={"L": lambda t: jnp.array([t, t])}),
    r"cannot trace.*jax.numpy.sin": lambda: jax.grad(lambda u: run(bias={"L": lambda t: u * math.sin(t)}))(1.0),
    r"under jit or vmap.*jaxbdg.prepare": lambda: jax.jit(lambda u: run(bias={"L": u}))(1.0),
    r"jit or vmap, where": lambda: jax.vmap(lambda u: run(bias={"L": u}))(jnp.ones(2)),
    r"junction holds a JAX tracer.*finite differences": lambda: jax.grad(
        lambda e: jb.simulate(jb.models.dot(level=e), [1])
    )(1.0),
    r"times is a JAX tracer": lambda: jax.grad(lambda t: run([t]))(1.0),
    r"u is a JAX tracer": lambda: jax.grad(jb.Hubbard)(1.0),
    r"interaction must return a dict": lambda: run(interaction=lambda state: state.density),
    r"interaction: 'potential' must be real": lambda: run(interaction=lambda state: {"potential": state.pairing}),
    r"devices must be 'all' or a list": lambda: run(devices=2),
    r"junction must be a Junction": lambda: jb.simulate([0, 1], DOT),
    r"energy 1 lies on a band edge": lambda: jb.scattering_matrix(DOT, 1),
    r"'L' is a wide-band lead": lambda: jb.bands(DOT, "L", [0]),
}


@pytest.mark.parametrize("message", CASES)
def test_message(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()


def test_a_junction_keeps_its_own_copy_of_the_input():
    matrix = np.zeros((1, 1))
    junction = jb.Junction(matrix, {"L": LEAD})
    matrix[0, 0] = 1
    assert junction.hamiltonian[0, 0] == 0
