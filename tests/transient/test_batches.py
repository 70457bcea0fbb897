"""A batch that does not fit is split, under every transformation, and gives the same numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.pulses import Spline
from jaxbdg.transient.run import tiling
from jaxbdg.transient.run.batches import Allowance, within_memory

SIZE, COUNT, MEMORY = 64, 202, 2e6  # one element takes some 100 kB
BATCH = np.random.default_rng(0).normal(size=(COUNT, SIZE))
TRANSFORMS = {
    "vmap": jax.vmap,
    "vmap of jit": lambda f: jax.vmap(jax.jit(f)),
    "vmap of vmap": lambda f: lambda x: jax.vmap(jax.vmap(f), in_axes=1)(x.reshape(2, -1, SIZE)),
    "vmap of grad": lambda f: jax.vmap(jax.grad(f)),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(f)(x).sum()),
    "vmap of jvp": lambda f: jax.vmap(lambda x: jax.jvp(f, (x,), (x**2,))[1]),
    "vmap of a second derivative": lambda f: jax.vmap(lambda x: jax.jvp(jax.grad(f), (x,), (x**2,))[1]),
}


def heavy(x, fixed):
    square = jnp.sin(jnp.outer(x, fixed["weights"]))
    return (jnp.tanh(square @ square) @ square).sum() * fixed["count"]


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_transformation_keeps_within_the_allowance(name):
    fixed = {"weights": np.linspace(0, 1, SIZE), "count": np.array(3)}
    allowance = Allowance(MEMORY, 0, 1 if name == "vmap of jit" else COUNT)
    whole, split = (
        jax.jit(TRANSFORMS[name](function)).lower(BATCH).compile()
        for function in (lambda x: heavy(x, fixed), lambda x: within_memory(heavy, allowance, x, fixed))
    )
    # JAX 0.12 fuses the whole batch so that it needs no memory either. So the loop tells that the other was split.
    assert split.memory_analysis().temp_size_in_bytes < MEMORY and " while(" in split.as_text()
    np.testing.assert_allclose(split(BATCH), whole(BATCH), rtol=1e-9, atol=1e-9)


def test_a_batch_that_fits_is_no_loop():
    def roomy(x):
        return within_memory(heavy, Allowance(1e12, 0, COUNT), x, {"weights": BATCH[0], "count": np.array(1)})

    assert "while" not in jax.jit(jax.vmap(jax.grad(roomy))).lower(BATCH).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["around jit", "gradients", "ensemble"])
def test_a_sweep_far_beyond_a_small_device_runs_within_it(kind, monkeypatch):
    values, dots = np.array([0.5, 0.9, 0.2]), [jb.models.dot(level=level) for level in (0.1, 0.3)]
    prepare, junction = (jb.prepare_evolution, dots) if kind == "ensemble" else (jb.prepare, dots[0])
    solver = prepare(junction, [4.0], bias={"L": Spline(values, 0, 4)}, tolerance=1e-2)

    def total(values):
        found = solver(bias={"L": Spline(values, 0, 4)})
        return abs(found.propagator).sum() if kind == "ensemble" else found.current["L"].sum()

    monkeypatch.setattr(tiling, "device_memory", lambda _: 2e7)
    batch, one = np.outer(np.linspace(0.5, 1, 301), values), jax.grad(total) if kind == "gradients" else jax.jit(total)
    program = jax.jit(jax.vmap(one)).lower(batch).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e7
    found = np.asarray(program(batch))
    for k in (0, 150, 300):
        if kind == "gradients":
            difference = (total(1.0001 * batch[k]) - total(0.9999 * batch[k])) / 0.0002
            assert found[k] @ batch[k] == pytest.approx(float(difference), abs=1e-7)
        else:
            assert found[k] == pytest.approx(float(total(batch[k])), abs=1e-12)
