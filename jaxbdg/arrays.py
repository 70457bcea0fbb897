"""Helpers for code that runs on NumPy arrays while planning and on JAX tracers under a transformation.

Eager JAX compiles every operation for every new shape, which would cost more than a short simulation.
"""

import functools
import importlib
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

AnyArray: TypeAlias = Any  # a NumPy array, a JAX array or a tracer


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    return jnp if is_traced(*trees) else np


def is_staging() -> bool:
    """Whether a `jit` or a loop is being traced, in which even operations on constants return tracers."""
    return is_traced(jax.device_put(0.0))


def host_or_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a function that is written for `namespace` in NumPy, or compiled as a whole if an argument is traced."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def dispatch(*arguments: Any) -> Any:
        return (compiled if is_traced(arguments) else function)(*arguments)

    return dispatch


def to_host(value: AnyArray) -> AnyArray:
    """A NumPy array, unless the value is traced."""
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def known_value(value: AnyArray) -> np.ndarray | None:
    """The numbers in `value`, which are known under `grad` but not under `jit` or `vmap`."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if is_traced(value) else np.asarray(value)


def add_at(target: AnyArray, index: AnyArray, values: AnyArray) -> AnyArray:
    """A copy of `target` with `values` added at `index`, which may repeat."""
    if is_traced(target, index, values):
        return jnp.asarray(target).at[index].add(values)
    total = np.array(target)
    np.add.at(total, index, values)
    return total


def dagger(matrices: AnyArray) -> AnyArray:
    return matrices.conj().swapaxes(-1, -2)


def to_device(tree: Any) -> Any:
    """JAX arrays of the same precision, even where the caller has turned double precision off."""
    with jax.enable_x64(True):
        return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else jax.device_put(leaf), tree)


def in_precision(tree: Any, precision: str) -> Any:
    if precision == "double":
        return tree
    halved = {"f": np.float32, "c": np.complex64}
    return jax.tree.map(lambda one: one.astype(halved.get(one.dtype.kind, one.dtype)), tree)


class _SerialBlas:
    """The limit holds for the whole process, so the first thread that enters sets it, and the last one lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    @functools.cached_property
    def _pools(self) -> threadpoolctl.ThreadpoolController:
        importlib.import_module("scipy.linalg")  # loads SciPy's own BLAS, which must be among them
        return threadpoolctl.ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._pools.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_SERIAL_BLAS = _SerialBlas()


def serial_blas() -> AbstractContextManager[None]:
    """Planning, and the factorisations of a run on a CPU, work on small matrices, on which BLAS threads only spin."""
    return _SERIAL_BLAS


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
