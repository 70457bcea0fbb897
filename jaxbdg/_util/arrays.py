"""Helpers for code that runs on NumPy arrays while planning and on JAX tracers under a transformation.

Eager JAX compiles every operation for every new shape, which would cost more than a short simulation.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int, Num, Shaped

from jaxbdg._util.machine import default_device

AnyArray: TypeAlias = np.ndarray | jax.Array  # the latter may be a tracer
SameArray = TypeVar("SameArray", np.ndarray, jax.Array, AnyArray)  # for a function that keeps the kind
T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])
_IN_A_BATCH = 2**17, 2**25  # numbers, on a CPU and on a GPU. They bear only on speed and memory.
_AS_A_SUM = 256  # places times values: so few are added by a sum, which fuses, where a scatter is several kernels


def is_traced(*trees: Any) -> bool:
    """Whether any leaf of these pytrees is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if any leaf of these pytrees is traced, and otherwise `numpy`."""
    return jnp if is_traced(*trees) else np


def is_staging() -> bool:
    """Whether a `jit` or a loop is being traced, in which even operations on constants return tracers."""
    return is_traced(jax.device_put(0.0))


def numpy_rules(function: Function) -> Function:
    """The function, in which JAX's arrays have NumPy's precision and broadcasting, whatever the caller has set."""

    @functools.wraps(function)
    def ruled(*arguments: Any, **keywords: Any) -> Any:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return cast(Function, ruled)


def host_or_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a function that is written for `namespace` in NumPy, or compiled as a whole if an argument is traced."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def dispatch(*arguments: Any) -> Any:
        return (compiled if is_traced(arguments) else function)(*arguments)

    return dispatch


def to_host(value: Any) -> Shaped[AnyArray, "..."]:
    """A NumPy array, unless the value is traced."""
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def known_value(value: Any) -> np.ndarray | None:
    """The numbers in `value`, which are known under `grad` but not under `jit` or `vmap`."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if is_traced(value) else np.asarray(value)


def is_hidden(*trees: Any) -> bool:
    """Whether `jit` or `vmap` hides the numbers of any leaf of these pytrees."""
    return any(is_traced(leaf) and known_value(leaf) is None for leaf in jax.tree.leaves(trees))


def constant(tree: Any) -> Any:
    """The same values, without derivatives."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def with_derivatives_of(values: Any, source: Any) -> Any:
    """These `values`, with the derivatives of a `source` that has nearly the same."""
    return jax.tree.map(lambda value, moving: value + (moving - constant(moving)), values, source)


def map_in_batches(function: Callable[[Any], Any], inputs: Any, numbers: int) -> Any:
    """`jax.vmap(function)(inputs)`, in batches that fit a CPU's cache or fill a GPU. A call holds so many `numbers`."""
    at_once = max(1, _IN_A_BATCH[default_device().platform != "cpu"] // numbers)
    return map_in_pieces(function, inputs, -(-len(jax.tree.leaves(inputs)[0]) // at_once))


def map_in_pieces(function: Callable[[Any], Any], inputs: Any, pieces: int) -> Any:
    """`jax.vmap(function)(inputs)`, as a loop over so many equal pieces. Reverse mode computes each of them again."""
    if pieces <= 1:
        return jax.vmap(function)(inputs)
    count = len(jax.tree.leaves(inputs)[0])
    places = np.minimum(np.arange(round_up(count, pieces)), count - 1).reshape(pieces, -1)
    outputs = jax.lax.map(jax.checkpoint(jax.vmap(function)), jax.tree.map(lambda leaf: leaf[places], inputs))
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:count], outputs)


def add_at(
    target: Shaped[AnyArray, "n *rest"], index: Int[AnyArray, " k"] | tuple[Any, ...], values: ArrayLike
) -> Shaped[AnyArray, "n *rest"]:
    """A copy of `target` with `values` added at `index`, which may repeat."""
    if is_traced(target, index, values):
        if not isinstance(index, tuple) and len(target) * len(index) <= _AS_A_SUM and np.ndim(values) == target.ndim:
            is_own = jnp.expand_dims(index[None] == np.arange(len(target))[:, None], range(2, target.ndim + 1))
            return target + jnp.where(is_own, jnp.asarray(values)[None], 0).sum(axis=1)
        return jnp.asarray(target).at[index].add(values)
    total = np.array(target)
    np.add.at(total, index, values)
    return total


def repeat(step: Callable[[Any], tuple[Any, Any]], carry: Any, count: int, xp: ModuleType) -> tuple[Any, AnyArray]:
    """`lax.scan` without inputs, or the same loop in NumPy. Returns the last carry, and the stack of the reports."""
    if xp is not np:
        return jax.lax.scan(lambda carry, _: step(carry), carry, length=count)
    reports = []
    for _ in range(count):
        carry, report = step(carry)
        reports.append(report)
    return carry, np.stack(reports)


def scan(step: Callable[[T, Any], tuple[T, Any]], carry: T, inputs: Any, reverse: bool = False) -> Any:
    """The stacked reports of `lax.scan`, or of the same loop in NumPy."""
    if is_traced(carry, inputs):
        return jax.lax.scan(step, carry, inputs, reverse=reverse)[1]
    (leaves, structure), reports, way = jax.tree.flatten(inputs), [], -1 if reverse else 1
    for own in zip(*(leaf[::way] for leaf in leaves)):
        carry, report = step(carry, jax.tree.unflatten(structure, own))
        reports.append(report)
    return stacked(reports[::way])


def scattered(shape: tuple[int, ...], index: Any, values: Any) -> Any:
    """A complex array of zeros, with the `values` at the `index`, which must not repeat.

    Traced values are added. A GPU cannot write 128 bits in one piece, so XLA would set them in a serial loop.
    """
    if is_traced(index, values):
        return jnp.zeros(shape, complex).at[index].add(values)
    array = np.zeros(shape, complex)
    array[index] = values
    return array


def dagger(matrices: Shaped[SameArray, "*batch m n"]) -> Shaped[SameArray, "*batch n m"]:
    """The conjugate transpose of a matrix, or of each one in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def to_device(tree: Any) -> Any:
    """JAX arrays of the same precision, even where the caller has turned double precision off."""
    with jax.enable_x64(True):
        if is_traced(tree):
            return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else jax.device_put(leaf), tree)
        return jax.device_put(tree)


def in_precision(tree: Any, precision: str) -> Any:
    """The pytree with its floating-point arrays in "double" or "single" precision."""
    if precision == "double":
        return tree
    halved = {"f": np.float32, "c": np.complex64}
    return jax.tree.map(lambda leaf: leaf.astype(halved.get(leaf.dtype.kind, leaf.dtype)), tree)


def round_up(count: int, multiple: int) -> int:
    """The least multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple


def distinct(values: Float[np.ndarray, " n"], resolution: float) -> Float[np.ndarray, " fewer"]:
    """The values in ascending order, without those that lie within `resolution` of the one before."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > resolution]


def lagrange_weights(nodes: Num[SameArray, "... nodes"], points: Num[SameArray, "..."]) -> Num[SameArray, "... nodes"]:
    """The weights w_k = Π_j≠k (x - x_j) / (x_k - x_j), with which Σ w_k f(x_k) interpolates f at each point x."""
    xp, size = namespace(nodes, points), nodes.shape[-1]
    spacing, distances = nodes[..., :, None] - nodes[..., None, :], (points[..., None] - nodes)[..., None, :]
    others = ~np.eye(size, dtype=bool).reshape((1,) * (nodes.ndim - 1) + (size, size))
    return xp.where(others, distances / xp.where(others, spacing, 1), 1).prod(axis=-1)


def lagrange_slopes(nodes: Num[SameArray, "... nodes"], is_used: Any) -> Num[SameArray, "... nodes"]:
    """The weights with which Σ w_k f(x_k) is the slope at 0 of the polynomial through the nodes that are used.

    They are w_k = Σ_l≠k 1 / (x_k - x_l) · Π_j≠k,l x_j / (x_j - x_k).
    """
    xp, size = namespace(nodes, is_used), nodes.shape[-1]
    is_other = ~np.eye(size, dtype=bool).reshape((1,) * (nodes.ndim - 1) + (size, size))
    is_paired = is_other & is_used[..., :, None] & is_used[..., None, :]
    inverses = is_paired / xp.where(is_paired, nodes[..., :, None] - nodes[..., None, :], 1)
    factors = xp.where(is_paired, -nodes[..., None, :] * inverses, 1)
    return (inverses * xp.where(is_other[..., None, :, :], factors[..., None, :], 1).prod(axis=-1)).sum(axis=-1)


def stacked(trees: Sequence[T]) -> T:
    """One pytree of NumPy arrays, with those of `trees` along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
