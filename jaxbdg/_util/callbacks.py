"""Calls from a compiled program to a NumPy function on the host.

They stand in for `jax.pure_callback` and `jax.debug.callback`, with three differences that matter on a GPU:

- JAX's first put their arguments on a CPU device, and so fail under JAX_PLATFORMS=cuda. These pass NumPy arrays.
- Under `vmap` the card waits for the host once, and not once for each element of the batch.
- A program that only notifies the host can be exported, or compiled for another machine. It then keeps silent.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxbdg._util.arrays import AnyArray, constant

# Its `function` takes flat arrays, and returns a list of arrays with the `shapes`. Without any it is a notice.
_CALLBACK = Primitive("host_callback")
_CALLBACK.multiple_results = True


def ask_host(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """`function(*arguments)` on NumPy arrays, whose result is a pytree with these `shapes` and has no derivative.

    The call is dropped if nothing reads its result. Under `vmap` the function sees one element at a time.
    """
    leaves, structure = jax.tree.flatten(constant(arguments))
    flat_shapes, returned = jax.tree.flatten(shapes)

    def on_leaves(*leaves: np.ndarray) -> list[np.ndarray]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    return jax.tree.unflatten(returned, _CALLBACK.bind(*leaves, function=on_leaves, shapes=tuple(flat_shapes)))


def notify_host(function: Callable[[np.ndarray], None], value: AnyArray) -> None:
    """Calls `function(value)` for its effect, once on each device. Each `vmap` around it adds a leading axis."""
    _CALLBACK.bind(constant(value), function=function, shapes=())


def _on_arrays(function: Callable[..., Any], shapes: Sequence[Any], *arguments: Any) -> list[np.ndarray]:
    """What runs on the host. It copies the arguments, because the program will reuse their memory."""
    results = function(*map(np.array, arguments))
    return [np.asarray(result, shape.dtype) for result, shape in zip(results or (), shapes)]


def _evaluated(*arguments: Any, function: Callable[..., Any], shapes: Sequence[Any]) -> list[jax.Array]:
    """The primitive outside any program."""
    return jax.device_put(_on_arrays(function, shapes, *arguments))


def _abstract(*_: Any, function: Callable[..., Any], shapes: Sequence[Any]) -> tuple[list[Any], Any]:
    """The types of its results, and its effects. A notice has that of JAX's own, which keeps it from being dropped."""
    effects = frozenset() if shapes else jax.make_jaxpr(lambda: jax.debug.callback(lambda: None))().effects
    return [jax.core.ShapedArray(shape.shape, shape.dtype) for shape in shapes], effects


def _batched(
    arguments: Sequence[jax.Array], axes: Sequence[int | None], function: Callable[..., Any], shapes: Sequence[Any]
) -> tuple[list[jax.Array], list[int]]:
    """Under `vmap` it is one call with the whole batch, and the host does the loop."""
    count = next(argument.shape[axis] for argument, axis in zip(arguments, axes) if axis is not None)
    arguments = [own if axis is None else jax.numpy.moveaxis(own, axis, 0) for own, axis in zip(arguments, axes)]

    def one_by_one(*arrays: np.ndarray) -> list[np.ndarray]:
        results = [np.empty((count, *shape.shape), shape.dtype) for shape in shapes]
        for k in range(count):
            found = function(*(own if axis is None else own[k, ...] for own, axis in zip(arrays, axes)))
            for stack, result in zip(results, found):
                stack[k] = result
        return results

    stacked = tuple(jax.ShapeDtypeStruct((count, *shape.shape), shape.dtype) for shape in shapes)
    return _CALLBACK.bind(*arguments, function=one_by_one if shapes else function, shapes=stacked), [0] * len(shapes)


def _lowered(context: Any, *arguments: Any, function: Callable[..., Any], shapes: Sequence[Any]) -> Any:
    """Its compiled form."""
    if not shapes and not _runs_here(context.module_context):
        return []
    return mlir.emit_python_callback(
        context,
        functools.partial(_on_arrays, function, shapes),
        None,
        arguments,
        context.avals_in,
        context.avals_out,
        has_side_effect=not shapes,
        partitioned=not shapes,
    )[0]


def _runs_here(module: Any) -> bool:
    """Whether a program is neither made for export, nor for a kind of device that this machine lacks."""
    try:
        return not module.lowering_parameters.for_export and module.get_backend() is not None
    except RuntimeError:
        return False


_CALLBACK.def_impl(_evaluated)
_CALLBACK.def_effectful_abstract_eval(_abstract)
batching.primitive_batchers[_CALLBACK] = _batched
mlir.register_lowering(_CALLBACK, _lowered, cacheable=False)
