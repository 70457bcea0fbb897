"""One call to the host from inside a compiled program, with the largest of a number over all `vmap`s around it.

It is `jax.debug.callback` with two changes. That one calls once for each element of a batch. And it stops a program
from being exported, or compiled for another machine. Here such a program goes without the alarm.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_ALARM = Primitive("alarm")
_ALARM.multiple_results = True


def raise_alarm(level: jax.Array, on_host: Callable[[Any], None]) -> None:
    """Has `on_host` called with the largest entry of `level`, which must carry no derivative."""
    _ALARM.bind(level.astype("float32"), on_host=on_host)  # the caller may have turned double precision off


def _call(level: jax.Array, on_host: Callable[[Any], None]) -> list[jax.Array]:
    """The primitive when it is run: one callback, with the largest level."""
    jax.debug.callback(on_host, level.max())
    return []


def _effects(level: Any, on_host: Callable[[Any], None]) -> tuple[list[Any], Any]:
    """Its abstract form: no results, and the effect of a callback, which keeps it from being dropped."""
    return [], jax.make_jaxpr(lambda: jax.debug.callback(lambda: None))().effects


def _batched(levels: Sequence[jax.Array], _: Any, on_host: Callable[[Any], None]) -> tuple[list[Any], list[Any]]:
    """Under `vmap` it takes the whole batch as one array."""
    return _ALARM.bind(*levels, on_host=on_host), []


def _lowered(context: Any, level: Any, on_host: Callable[[Any], None]) -> Any:
    """Its compiled form, which is nothing for a program that is made for export or for another machine."""
    if context.module_context.lowering_parameters.for_export:
        return []
    try:
        context.module_context.get_backend()
    except RuntimeError:  # the program is compiled for a device that this machine does not have
        return []
    return mlir.lower_fun(_call, multiple_results=True)(context, level, on_host=on_host)


_ALARM.def_impl(_call)
_ALARM.def_effectful_abstract_eval(_effects)
batching.primitive_batchers[_ALARM] = _batched
mlir.register_lowering(_ALARM, _lowered)
