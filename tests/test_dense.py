"""The dense solves agree with NumPy's under every transformation, and never hand a CPU's LAPACK a large stack."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg._util import dense

SIZE, COUNT = 12, 83  # more than one piece, and no multiple of one
MATRICES, CHANGES, WEIGHTS = np.random.default_rng(0).normal(size=(3, COUNT, SIZE, SIZE, 2)) @ [1, 1j]
POINT, STEP = np.array([0.1, 0.2]), 1e-6
may_hang = pytest.mark.skipif(not dense.MAY_HANG, reason="this jaxlib takes any stack")


def overlaps(matrices):
    return matrices @ matrices.conj().mT + np.eye(SIZE)[None]


PAIRS = {
    "solve": (lambda a: dense.solve(a, a[0].real), lambda a: np.linalg.solve(a, a[0].real)),
    "inverse": (dense.inverse, np.linalg.inv),
    "orthonormalising": (
        lambda a: dense.orthonormalising(overlaps(a)),
        lambda a: np.linalg.inv(np.linalg.cholesky(overlaps(a))),
    ),
}


@pytest.fixture(autouse=True)
def _numpy_rules():
    with jax.numpy_rank_promotion("allow"):
        yield


def moved(function):
    """One number from the function's values, as a function of two."""
    return lambda x: (WEIGHTS * function(MATRICES + x[0] * CHANGES + x[1] * CHANGES[::-1])).real.sum()


def differences(function, x):
    return np.array([function(x + way) - function(x - way) for way in STEP * np.eye(2)]) / (2 * STEP)


def shared_out(function, *arguments, platform="cpu"):
    """The shapes of the stacks that the library is given, and whose work jaxlib would share out among its threads."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    calls = re.findall(r"custom_call @(?:lapack|cusolver)_(\w+)\(.* -> \(?tensor<((?:\d+x)+)", text)
    assert calls
    shapes = [(name, [int(size) for size in shape.split("x")[:-1]]) for name, shape in calls]
    return [
        shape
        for name, shape in shapes
        if math.prod(shape[:-2]) > 1 and math.prod(shape) * shape[-2] * (12 if "evd" in name else 3) >= 200_000
    ]


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_gradients(name):
    own, plain = map(moved, PAIRS[name])
    value, gradient = jax.jit(jax.value_and_grad(own))(POINT)
    np.testing.assert_allclose(value, plain(POINT), rtol=1e-10)
    np.testing.assert_allclose(gradient, differences(plain, POINT), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_mapped_second_derivatives(name):
    own, points = moved(PAIRS[name][0]), np.array([POINT, -POINT])
    gradient = jax.jit(jax.grad(own))
    expected = [differences(gradient, point) for point in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(own)))(points), expected, rtol=1e-6)


def test_eigenstates():
    values, vectors = jax.jit(dense.eigenstates)(hermitian := overlaps(MATRICES))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(hermitian), rtol=1e-12)
    np.testing.assert_allclose(hermitian @ vectors, vectors * values[:, None], atol=1e-11)


@pytest.mark.parametrize("norm", [1e-3, 1.0, 1000.0])
def test_unitary(norm):
    values, vectors = np.linalg.eigh(overlaps(MATRICES)[0])
    values *= norm / values.max()
    angle, expected = ((vectors * own) @ vectors.conj().T for own in (values, np.exp(1j * values)))
    np.testing.assert_allclose(jax.jit(dense.unitary)(angle), expected, atol=2e-12)


@may_hang
@pytest.mark.parametrize("function", [*(own for own, _ in PAIRS.values()), lambda a: dense.eigenstates(a)[1] * a])
def test_a_cpu_gets_small_pieces(function):
    assert shared_out(jax.vmap(jax.grad(moved(function))), np.zeros((40, 2))) == []


def test_a_gpu_gets_the_whole_stack():
    whole = shared_out(jnp.linalg.inv, MATRICES, platform="cuda")
    assert shared_out(dense.inverse, MATRICES, platform="cuda") == whole == [[COUNT, SIZE, SIZE]]


@pytest.mark.slow
@may_hang
def test_a_sweep_of_transients_has_no_stack_that_could_hang():
    """The gates touch every orbital. A bias alone touches two, whose inverse is written out."""
    solver = jb.prepare(jb.models.chain(6), [0.0, 2.0], gate={(0, 2, 4): 1.0})
    assert shared_out(jax.vmap(jax.grad(lambda x: solver(gate={(0, 2, 4): x}).current["L"][-1])), np.ones(30)) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "arguments", "read"),
    [
        (jb.equilibrium, [], lambda state: state.density[0]),
        (jb.bound_states, [], lambda levels: levels.energies[-1]),
        (jb.analysis.iv_curve, [[1.3]], lambda curve: curve.current[0]),
    ],
)
@may_hang
def test_a_sweep_of_junctions_has_no_stack_that_could_hang(function, arguments, read):
    solver = jb.prepare_stationary(function, jb.models.chain(6, phase=1.0), *arguments)
    slope = jax.grad(lambda gamma: read(solver(jb.models.chain(6, phase=1.0, gamma=gamma), *arguments)))
    assert shared_out(jax.vmap(slope), np.ones(30)) == []
