"""Programs that are quick to compile. On a CPU, compiling is most of a short run or of a first derivative."""

import functools
from typing import Any, cast

import equinox as eqx
import jax

from jaxbdg._util.arrays import Function, is_staging, is_traced
from jaxbdg._util.machine import default_device

# These cut that time to a half or a third, and the programs run as fast.
_QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}


@functools.cache
def quick_options(platform: str) -> dict[str, Any] | None:
    """The `compiler_options` for a platform. XLA's come and go with its releases, so they are tried first."""
    if platform != "cpu":
        return None
    if _are_known(_QUICK_TO_COMPILE):
        return _QUICK_TO_COMPILE
    return {name: value for name, value in _QUICK_TO_COMPILE.items() if _are_known({name: value})} or None


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def program(function: Function) -> Function:
    """`equinox.filter_jit` with those options, unless it may end up within another program, where JAX refuses them."""
    inner = eqx.filter_jit(function)

    @functools.cache
    def outermost(platform: str) -> Any:
        return cast(Any, eqx.filter_jit)(function, compiler_options=quick_options(platform))

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        is_outermost = not is_staging() and all(map(_is_computed_now, jax.tree.leaves((arguments, keywords))))
        return (outermost(default_device().platform) if is_outermost else inner)(*arguments, **keywords)

    return cast(Function, call)


def _is_computed_now(leaf: Any) -> bool:
    """Whether it is plain, or a batch or a forward derivative of plain values. Reverse mode records for later."""
    if not is_traced(leaf):
        return True
    if hasattr(leaf, "batch_dim"):
        return _is_computed_now(leaf.val)
    return hasattr(leaf, "tangent") and _is_computed_now(leaf.primal) and _is_computed_now(leaf.tangent)
