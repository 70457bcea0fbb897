"""A program calls the host once for a whole batch, and needs no CPU device for that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import xla_bridge

from jaxbdg._util.callbacks import ask_host, notify_host

POINTS = np.arange(6.0).reshape(2, 3)


@pytest.fixture(autouse=True)
def _without_a_cpu_device(monkeypatch):
    """As under JAX_PLATFORMS=cuda."""
    local_devices = xla_bridge.local_devices

    def without_cpu(process_index=None, backend=None, *others):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return local_devices(process_index, backend, *others)

    monkeypatch.setattr(xla_bridge, "local_devices", without_cpu)


def test_the_callbacks_of_jax_fail_there():
    with pytest.raises(Exception, match="CPU device"):
        np.asarray(jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), 1.0))


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_the_host_answers_for_one_element_at_a_time(transform):
    def on_host(x, named):
        assert isinstance(x, np.ndarray) and x.shape == ()
        return {"powers": x ** named["exponents"], "is_odd": x % 2 == 1}

    def asked(x):
        shapes = {"powers": jax.ShapeDtypeStruct((2,), float), "is_odd": jax.ShapeDtypeStruct((), bool)}
        return ask_host(on_host, shapes, x, {"exponents": jnp.array([1, 2])})

    mapped = jax.vmap(jax.vmap(asked), in_axes=1)
    found = transform(mapped)(POINTS)
    np.testing.assert_array_equal(found["powers"], POINTS.T[..., None] ** [1, 2])
    np.testing.assert_array_equal(found["is_odd"], POINTS.T % 2 == 1)
    assert "while" not in jax.jit(mapped).lower(POINTS).as_text()


def test_a_notice_comes_once_with_the_whole_batch_even_if_only_a_gradient_is_wanted():
    told = []

    def square(x):
        notify_host(told.append, 2 * x)
        return x**2

    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(jax.grad(square))))(POINTS), 2 * POINTS)
    jax.effects_barrier()
    np.testing.assert_array_equal(told, [2 * POINTS])
