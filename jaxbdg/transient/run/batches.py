"""A `vmap` that does not fit into the device's memory is taken in pieces, one after another.

`within_memory` makes a function one operation for JAX, whose rule for `vmap` decides. It traces the whole batch, reads
off what that needs, and turns the batch into a loop over equal pieces if it is too much.

In `vmap(grad(f))` the derivative comes first, and what its forward pass keeps would exist for the whole batch at once.
If that does not fit, the derivative becomes such an operation too. It keeps only the arguments, and repeats the forward
pass for each piece. A batch that fits pays for none of this.
"""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, Var, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from jaxbdg._util.arrays import map_in_pieces

_REVERSE = 3  # times the memory of a forward pass: the values, their cotangents, and the products of both
_PEAKS: "weakref.WeakKeyDictionary[Any, int]" = weakref.WeakKeyDictionary()  # a plain `vmap` asks in every call

_CALL = Primitive("call_within_memory")
_CALL.multiple_results = True


class Allowance(NamedTuple):
    """The memory of one call, in bytes."""

    whole: float  # for all elements of all `vmap`s around it
    kept: float  # what reverse mode keeps of one element
    elements: int  # of the `vmap`s that are known to lie around it. One around a `jit` comes later.

    def pieces(self, program: Any) -> int:
        """Into how many pieces these elements must be cut, if each runs this program and may be differentiated."""
        return math.ceil(self.elements * (_REVERSE * peak_bytes(program.jaxpr) + self.kept) / self.whole)


def within_memory(function: Callable[..., jax.Array], allowance: Allowance, *arguments: Any) -> jax.Array:
    """`function(*arguments)`, which must hold no tracers of its own. It works under all of JAX's transformations."""
    leaves, structure = jax.tree.flatten(arguments)
    return _call(lambda *leaves: [function(*jax.tree.unflatten(structure, leaves))], allowance, leaves)[0]


def peak_bytes(jaxpr: Any) -> int:
    """The most that the intermediate arrays of a program hold at one time, if the compiler fuses nothing."""
    if jaxpr in _PEAKS:
        return _PEAKS[jaxpr]
    last_use = {var: k for k, equation in enumerate(jaxpr.eqns) for var in equation.invars if isinstance(var, Var)}
    last_use |= {var: len(jaxpr.eqns) for var in jaxpr.outvars if isinstance(var, Var)}
    alive, peak, freed = 0, 0, [0] * (len(jaxpr.eqns) + 1)
    for k, equation in enumerate(jaxpr.eqns):
        for var in equation.outvars:
            size = var.aval.size * var.aval.dtype.itemsize
            alive += size
            freed[last_use.get(var, k)] += size
        peak = max(peak, alive + max(map(peak_bytes, jaxprs_in_params(equation.params)), default=0))
        alive -= freed[k]
    return _PEAKS.setdefault(jaxpr, peak)


def _call(function: Callable[..., Sequence[Any]], allowance: Allowance, arguments: Sequence[Any]) -> list[Any]:
    """A function from flat arrays to a list of them, as one operation."""
    return _CALL.bind(*arguments, program=jax.make_jaxpr(function)(*arguments), allowance=allowance)


@jax.enable_x64(True)  # as in the solver, which may have returned by the time that JAX calls one of these rules
def _evaluated(*arguments: Any, program: Any, allowance: Allowance) -> list[Any]:
    """The operation itself."""
    return jaxpr_as_fun(program)(*arguments)


@jax.enable_x64(True)
def _mapped(
    arguments: Sequence[Any], axes: Sequence[int | None], program: Any, allowance: Allowance
) -> tuple[list[Any], list[int]]:
    """Under `vmap`: the whole batch if it fits, and else a loop over pieces of it."""
    places = [k for k, axis in enumerate(axes) if axis is not None]
    count = arguments[places[0]].shape[axes[places[0]]]

    def in_pieces(pieces: int, *arguments: Any) -> list[Any]:
        batch = [jnp.moveaxis(arguments[k], axes[k] or 0, 0) for k in places]
        return map_in_pieces(lambda one: _of_some(program, arguments, places)(*one), batch, pieces)

    whole = jax.make_jaxpr(functools.partial(in_pieces, 1))(*arguments)
    pieces = min(Allowance(allowance.whole, count * allowance.kept, 1).pieces(whole), count)
    outer = Allowance(allowance.whole, count * allowance.kept / max(pieces, 1), allowance.elements // max(count, 1))
    results = _call(functools.partial(in_pieces, pieces) if pieces > 1 else jaxpr_as_fun(whole), outer, arguments)
    return results, [0] * len(results)


@jax.enable_x64(True)
def _differentiated(
    arguments: Sequence[Any], tangents: Sequence[Any], program: Any, allowance: Allowance
) -> tuple[list[Any], list[Any]]:
    """The results and their tangents. Unless the batch fits, the latter are an operation of their own."""
    places = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def with_tangents(*both: Any) -> tuple[list[Any], list[Any]]:
        function = _of_some(program, both[: len(arguments)], places)
        return jax.jvp(function, tuple(both[k] for k in places), both[len(arguments) :])

    both = [*arguments, *(tangents[k] for k in places)]
    if allowance.elements <= 1 or allowance.pieces(program) <= 1:
        return with_tangents(*both)
    results = _CALL.bind(*arguments, program=program, allowance=allowance)
    return results, _call(lambda *both: with_tangents(*both)[1], allowance, both)


@jax.enable_x64(True)
def _transposed(cotangents: Sequence[Any], *arguments: Any, program: Any, allowance: Allowance) -> list[Any]:
    """The reverse pass of such an operation, which is linear in the arguments that are not known."""
    places = [k for k, argument in enumerate(arguments) if ad.is_undefined_primal(argument)]
    filled = [jnp.zeros(own.aval.shape, own.aval.dtype) if k in places else own for k, own in enumerate(arguments)]

    def pulled_back(*both: Any) -> Sequence[Any]:
        function = _of_some(program, both[: len(arguments)], places)
        return jax.vjp(function, *(both[k] for k in places))[1](list(both[len(arguments) :]))

    found = dict(zip(places, _call(pulled_back, allowance, [*filled, *map(ad.instantiate_zeros, cotangents)])))
    return [found.get(k) for k in range(len(arguments))]


def _of_some(program: Any, arguments: Sequence[Any], places: Sequence[int]) -> Callable[..., list[Any]]:
    """The program as a function of the arguments at these places. The others stay as they are."""

    def function(*some: Any) -> list[Any]:
        new = dict(zip(places, some))
        return jaxpr_as_fun(program)(*(new.get(k, old) for k, old in enumerate(arguments)))

    return function


_CALL.def_impl(_evaluated)
_CALL.def_effectful_abstract_eval(lambda *_, program, allowance: (program.out_avals, program.effects))
batching.primitive_batchers[_CALL] = _mapped
ad.primitive_jvps[_CALL] = _differentiated
ad.primitive_transposes[_CALL] = _transposed
mlir.register_lowering(_CALL, mlir.lower_fun(_evaluated, multiple_results=True), cacheable=False)
