"""Conversion of users' input, with errors that name the argument and the remedy."""

import inspect
import operator
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Complex, Float, Inexact

from jaxbdg._util.arrays import is_traced, known_value
from jaxbdg._util.sparse import is_sparse, to_dense

MOST_DENSE = 2500  # rows of a sparse matrix that is turned into an array. Users' programs may rely on that.
_ASYMMETRY = 1e-10  # of the largest entry: a smaller breach of a matrix's symmetry is rounding


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked for. The message gives the error that was reached, and a remedy.

    Example:
        >>> import warnings
        >>> import jaxbdg as jb
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jb.AccuracyWarning)  # turns a miss of the tolerance into an exception
        ...     state = jb.equilibrium(jb.models.dot())
    """


class NoSteadyState(ValueError):
    """A valid junction and drive whose steady state does not exist, or is out of reach."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """A warning that points at the user's line, however deep in the library it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxbdg", "jax", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def numbers(name: str, value: Any, *, real: bool = False) -> Inexact[np.ndarray, "..."]:
    """A finite, read-only copy of the argument `name`, which is complex unless it must be `real`."""
    if is_traced(value):
        raise TypeError(
            f"{name} is a JAX tracer, but only the numbers of a junction and the pulses of a drive can be "
            "differentiated or mapped over. Give plain numbers for it."
        )
    value = to_dense(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO" or value is None:
            raise TypeError
        array = array.astype(complex)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a rectangular array of numbers, got {value!r:.80}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity. Give finite numbers.")
    if real:
        if array.imag.any():
            raise ValueError(f"{name} must be real, but has an imaginary part. Pass its real part or its modulus.")
        array = array.real.copy()
    array.flags.writeable = False
    return array


def number(name: str, value: Any, *, at_least: float = -np.inf, above: float = -np.inf) -> float:
    """The argument `name` as one finite real number within these bounds."""
    array = numbers(name, value, real=True)
    if array.ndim:
        raise ValueError(f"{name} must be one number, got shape {array.shape}.")
    if array < at_least:
        raise ValueError(f"{name} must be {at_least:g} or more, got {array:g}.")
    if array <= above:
        raise ValueError(f"{name} must be more than {above:g}, got {array:g}.")
    return float(array)


def traceable(check: Callable[..., Any], name: str, value: Any, *arguments: Any, **limits: Any) -> Any:
    """What `check(name, value, ...)` returns, for an argument that may be a JAX tracer. That one stays a tracer.

    Under `grad` its numbers are known, and are checked. Under `jit` and `vmap` only its shape is, and no error can be
    raised, so a number below its limit becomes NaN.
    """
    if not is_traced(value):
        return check(name, value, *arguments, **limits)
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a rectangular array of numbers, got {value!r:.80}.") from None
    known = known_value(array)
    checked = check(name, np.ones(array.shape) if known is None else known, *arguments, **limits)
    checked = np.asarray(to_dense(checked))
    array = array.astype(complex) if jnp.iscomplexobj(array) and np.iscomplexobj(checked) else array.real.astype(float)
    if known is None and ("at_least" in limits or "above" in limits):
        is_valid = (array >= limits.get("at_least", -np.inf)) & (array > limits.get("above", -np.inf))
        array = jnp.where(is_valid, array, np.nan)
    if array.size != checked.size:  # on-site fields, which stand for a diagonal matrix
        return jnp.diag(jnp.broadcast_to(array, len(checked)))
    return array.reshape(checked.shape)


def plain_value(name: str, value: Any) -> np.ndarray:
    """The numbers in an argument that may be differentiated. An error tells what to do under `jit` and `vmap`."""
    known = known_value(value)
    if known is None:
        raise TypeError(
            f"{name} is traced by jit or vmap, which hide the numbers that this call plans with. Plan outside them "
            "with jaxbdg.prepare_stationary, and call what that returns. grad and jacfwd alone need no preparation."
        )
    return known


def count(name: str, value: Any, *, at_least: int = 1) -> int:
    """The argument `name` as a whole number."""
    whole = number(name, value, at_least=at_least)
    if not whole.is_integer():
        raise ValueError(f"{name} must be a whole number, got {whole:g}.")
    return int(whole)


def index(name: str, value: Any, size: int, kind: str = "site") -> int:
    """The argument `name` as an index from 0 to `size` - 1. `kind` tells the user what is counted."""
    try:
        place = operator.index(value)
    except TypeError:
        raise TypeError(f"{name}: a {kind} must be an integer from 0 to {size - 1}, got {value!r}.") from None
    if not 0 <= place < size:
        known = f"Use 0 to {size - 1}." if size else f"There is no {kind}."
        raise ValueError(f"{name}: {kind} {place} is out of range. {known}")
    return place


def orbitals(name: str, value: Any, size: int) -> tuple[int, ...]:
    """The orbitals of a site, or of any collection of sites, each of which may be a tuple of orbitals."""
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return (index(name, value, size),)
    return tuple(orbital for site in value for orbital in orbitals(name, site, size))


def lead_name(name: str, value: Any, known: tuple[str, ...]) -> int:
    """The place of a lead's name among the `known` ones."""
    if value not in known:
        raise ValueError(f"{name}: unknown lead {value!r}. The junction's leads are {list(known)}.")
    return known.index(value)


def argument_names(function: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuses a keyword that the function does not take, and lists those that it does."""
    known = list(dict.fromkeys(known))
    for name in given:
        if name not in known:
            raise TypeError(f"Unknown argument {name!r}. {function} takes: {', '.join(known)}.")


def _matrix(name: str, value: Any) -> Complex[np.ndarray, "..."]:
    """The argument `name` as `numbers` gives it, except that a large sparse matrix stays sparse."""
    if not is_sparse(value) or min(value.shape) <= MOST_DENSE:
        return numbers(name, value)
    matrix = scipy.sparse.csr_array(value, copy=True)
    matrix.data = numbers(name, matrix.data).copy()
    return matrix


def square(name: str, value: Any, size: int | None = None) -> Complex[np.ndarray, "n n"]:
    """The argument `name` as a square matrix, of this `size` if one is given. One number is a matrix of size 1."""
    matrix = _matrix(name, value)
    if set(matrix.shape) <= {1}:
        matrix = matrix.reshape(1, 1)
    rows = matrix.shape[0]
    if matrix.shape != (rows, rows) or not rows or size not in (None, rows):
        wanted = "a square matrix" if size is None else f"a matrix of shape ({size}, {size})"
        raise ValueError(f"{name} must be {wanted}, got shape {matrix.shape}.")
    return matrix


def hermitian(name: str, value: Any, size: int | None = None) -> Complex[np.ndarray, "n n"]:
    """The same for a matrix that must be Hermitian up to rounding, which is then removed."""
    matrix = square(name, value, size)
    defect = abs(matrix - matrix.conj().T)
    if defect.max() > _ASYMMETRY * abs(matrix).max():
        i, j = np.unravel_index(defect.argmax(), defect.shape)
        raise ValueError(
            f"{name} must be Hermitian, but [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is {matrix[j, i]:g}. "
            "Give each hopping together with its complex conjugate, and real on-site energies."
        )
    return _matrix(name, (matrix + matrix.conj().T) / 2)


def pairing_matrix(name: str, value: Any, size: int) -> Complex[np.ndarray, "n n"]:
    """One number or one for each orbital is on-site pairing; a matrix stands as it is."""
    field = _matrix(name, value)
    if field.shape in ((), (size,)):
        diagonal = np.diag if size <= MOST_DENSE else scipy.sparse.diags_array
        return _matrix(name, diagonal(np.full(size, field)))
    if field.shape != (size, size):
        raise ValueError(f"{name} must have shape ({size},) or ({size}, {size}), got shape {field.shape}.")
    return field


def check_exchange(name: str, matrix: Complex[np.ndarray, "n n"], singlet: bool) -> None:
    """Fermi statistics make singlet pairing symmetric in the sites, and general pairing antisymmetric."""
    if is_traced(matrix):
        known = known_value(matrix)
        return None if known is None else check_exchange(name, known, singlet)
    if abs(matrix - (matrix.T if singlet else -matrix.T)).max() <= _ASYMMETRY * abs(matrix).max():
        return
    if singlet:
        raise ValueError(f"{name} must be symmetric in the singlet form. For other pairing, pass form='general'.")
    raise ValueError(
        f"{name} must be an antisymmetric matrix in the general form, such as [[0, gap], [-gap, 0]] for the two "
        "spins of a site."
    )


def output_times(value: Any) -> Float[np.ndarray, " times"]:
    """The argument `times`, which must ascend from 0 or later."""
    times = numbers("times", value, real=True)
    if times.ndim != 1 or not times.size:
        raise ValueError(
            f"times must be a non-empty list of times, such as np.linspace(0, 50, 501), got shape {times.shape}."
        )
    if times.min() < 0:
        raise ValueError(f"times must not be negative, got {times.min():g}. The junction is in equilibrium up to 0.")
    if (np.diff(times) < 0).any():
        at = int(np.argmax(np.diff(times) < 0))
        raise ValueError(f"times must ascend, but {times[at]:g} is followed by {times[at + 1]:g}. Sort them.")
    return times


def tolerance(value: Any, smallest: float) -> float:
    """The argument `tolerance`, which rounding keeps from being below `smallest`."""
    asked = number("tolerance", value, above=0)
    if asked < smallest:
        raise ValueError(f"tolerance {asked:g} cannot be met, because of rounding. Ask for {smallest:g} or more.")
    return asked
