"""An integral over energy whose numbers are traced, on panels that move with them.

A derivative under the integral would meet the slope of every square root and of every narrow peak, which are far less
smooth than they are. So the mesh follows both. Its *marks* are the band edges and Fermi levels as functions of the
numbers, and the *cuts* between them move with the marks beside them, or with a resonance if they are close to one. Any
such motion leaves the integral what it is.

The cuts come from a plan of the host, or are found by the program for whatever numbers it is given.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdg._util.arrays import constant, map_in_batches, numpy_rules
from jaxbdg.periodic.quadrature import ROUNDING, Panel
from jaxbdg.system.nambu import Nambu

# In units of the energy scale.
NARROW = 1e-3  # a cut beside a shorter panel follows the nearest resonance
NUDGE = 1e-10  # by which a Fermi level is moved, so that its step keeps a mark of its own
_ABOVE_AXIS = 1e-6  # the least height from which a resonance is watched. Lower, rounding would blur its speed.
_STEP = 1e-3  # of that height, for a slope from differences
_AT_ONCE = 4  # panels that a program splits in one round. More would need fewer rounds, and waste more of each.


class Problem(NamedTuple):
    """One integral. Its functions close over the traced numbers."""

    assess: Callable[[Panel], tuple[Any, Float[Array, ""]]]  # the integral over one panel as a pytree, and its error
    respond: Callable[[Array], Any]  # (energies, probes). It has the poles of G, and is analytic above the axis
    allowed: Callable[[Any], Any]  # the error of the whole, given its value
    marks: Any  # in any order. Those outside the range count for nothing.
    low: Any  # or None for -∞
    high: Any
    unit: Any
    order: int
    numbers: int  # that the integrand holds at one energy


def may_ring(nambu: Nambu) -> bool:
    """Whether other numbers can give this junction a narrow resonance, which a prepared mesh must then follow."""
    return not (nambu.is_broadened or nambu.is_point_contact)


def on_cuts(problem: Problem, cuts: Float[Array, " cuts"], follows: bool, holes: Any = None) -> Any:
    """The integral with these cuts, of which the unused ones are +∞. If it `follows`, they move with resonances too.

    `holes` has a row for each range that is left out, with its two ends.
    """
    marks = _settled(problem)
    cuts = jnp.minimum(cuts, constant(marks[-1]))
    cuts += jnp.interp(cuts, constant(marks), marks - constant(marks))
    if follows and cuts.size:
        cuts += _with_resonances(problem, cuts, constant(marks))
    panels = _between(problem, marks, cuts)
    is_real = constant(panels.high - panels.low) > 0
    if holes is not None:
        middles = constant(panels.low + panels.high)[:, None] / 2
        is_real &= ~((holes[:, 0] < middles) & (middles < holes[:, 1])).any(axis=1)
    # An empty panel lies on a band edge, where the integrand is not finite. It borrows the energies of another.
    panels = jax.tree.map(lambda field: jnp.where(is_real, field, constant(field[is_real.argmax()])), panels)
    integrals = map_in_batches(lambda panel: problem.assess(panel)[0], panels, problem.order * problem.numbers)
    return jax.tree.map(lambda leaf: jnp.tensordot(1.0 * is_real, leaf, 1), integrals)


def refined(
    build: Callable[[Any], Problem], numbers: Any, most_cuts: int, follows: bool
) -> tuple[Any, Float[Array, ""]]:
    """The integral of the problem `build(numbers)` and its error, with cuts that the program finds.

    The search has no derivative. Only if one is asked for, the integral is taken again on the cuts that it has found.
    """
    total, error, cuts = _search(build(constant(numbers)), most_cuts)

    @jax.custom_jvp
    def with_derivatives(total: Any, numbers: Any, cuts: Array) -> Any:
        return total

    @with_derivatives.defjvp
    @numpy_rules
    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        _, numbers, cuts = primals
        moving = jax.jvp(lambda own: on_cuts(build(own), cuts, follows), (numbers,), (tangents[1],))
        return with_derivatives(*primals), moving[1]

    return with_derivatives(total, numbers, cuts), error


def _settled(problem: Problem) -> Float[Array, " marks"]:
    """The ascending marks with the ends of the range. Those that coincide move as one, or with that end."""
    marks, plain = problem.marks, constant(problem.marks)
    rounding = 10 * ROUNDING * (abs(plain) + problem.unit)
    is_same = abs(plain[:, None] - plain) <= rounding
    marks = plain[is_same.argmax(axis=1)] + is_same @ (marks - plain) / is_same.sum(axis=1) if marks.size else marks
    marks = jnp.append(jnp.where(plain < problem.high - rounding, marks, problem.high), problem.high)
    if problem.low is not None:
        marks = jnp.append(jnp.where(marks > problem.low + jnp.append(rounding, 0), marks, problem.low), problem.low)
    return jnp.sort(marks)


def _between(problem: Problem, marks: Float[Array, " marks"], cuts: Float[Array, " cuts"]) -> Panel:
    """The panels from each mark or cut to the next. An end of the range is an edge only if a mark lies on it."""
    ends = jnp.concatenate([marks, cuts])
    ends = ends[jnp.argsort(constant(ends), stable=True)]
    distances = abs(constant(ends[:, None] - problem.marks))
    is_edge = (distances <= 10 * ROUNDING * (abs(constant(ends))[:, None] + problem.unit)).any(axis=1)
    if problem.low is None:
        ends, is_edge = jnp.append(-np.inf, ends), jnp.append(False, is_edge)
    return Panel(ends[:-1], ends[1:], is_edge[:-1], is_edge[1:])


def _with_resonances(problem: Problem, cuts: Float[Array, " cuts"], marks: Float[Array, " marks"]) -> Array:
    """Shifts of 0, with derivatives that keep each narrow panel where it is beside its resonance.

    Near a pole the response is R(z - E₀), so the shift that undoes its change δR is -δR / R'.
    """
    distances = abs(constant(cuts)[:, None] - jnp.append(marks, constant(cuts)))
    room = jnp.where(distances > 0, distances, np.inf).min(axis=1)
    is_narrow = (room < NARROW * problem.unit) & (constant(cuts) < marks[-1])
    heights = jnp.clip(room, _ABOVE_AXIS * problem.unit, NARROW * problem.unit)
    points = cuts[:, None] + 1j * heights[:, None] * (1 + _STEP * np.array([0, 1, -1]))
    responses = map_in_batches(problem.respond, points, 3 * problem.numbers)
    here, above, below = constant(responses).swapaxes(0, 1)
    slopes, bends = (above - below) / (2j * _STEP), (above - 2 * here + below) / _STEP**2  # by the height
    # Where the slope happens to vanish, the bend stands in. At a pole it is at most twice the slope.
    strengths = jnp.maximum((abs(slopes) ** 2).sum(axis=1), (abs(bends) ** 2).sum(axis=1) / 10)
    shifts = -(slopes.conj() * (responses[:, 0] - here)).real.sum(axis=1)
    return shifts * jnp.where(is_narrow & (strengths > 0), heights / strengths, 0)


def _search(problem: Problem, most_cuts: int) -> tuple[Any, Float[Array, ""], Float[Array, " cuts"]]:
    """Halves the worst panels until the error is allowed or the cuts are spent.

    Returns the integral, its error and the cuts. The first panels start with an infinite error, so that they are
    halved like any other.
    """
    first = _between(problem, _settled(problem), jnp.zeros(0))
    count = len(first.low)
    size = 2 * count + most_cuts
    panels = jax.tree.map(lambda field: jnp.pad(field, (0, size - count), mode="edge"), first)
    errors = jnp.pad(jnp.where(first.high > first.low, np.inf, 0), (0, size - count))
    shapes = jax.eval_shape(problem.assess, jax.tree.map(lambda field: field[0], first))[0]
    integrals = jax.tree.map(lambda shape: jnp.zeros((size, *shape.shape), shape.dtype), shapes)

    def total_of(integrals: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), integrals)

    def candidates(state: tuple[Any, ...]) -> tuple[Array, Array]:
        """The worst panels, and which of them are worth a cut."""
        panels, integrals, errors, used = state
        allowed = problem.allowed(total_of(integrals))
        is_final = panels.is_sliver(problem.order, problem.unit) & jnp.isfinite(errors)
        worst, places = jax.lax.top_k(jnp.where(is_final, 0, errors), min(_AT_ONCE, size))
        return places, (worst > allowed / (2 * used)) & (errors.sum() > allowed) & (used + np.arange(len(worst)) < size)

    def halve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        (places, is_split), (panels, *_, used) = candidates(state), state
        halves = jax.tree.map(
            lambda *both: jnp.concatenate(both), *Panel(*(f[places] for f in panels)).halves(problem.unit)
        )
        new = (halves, *map_in_batches(problem.assess, halves, problem.order * problem.numbers))
        slots = jnp.where(jnp.tile(is_split, 2), jnp.append(places, used + np.arange(len(places))), size)
        # Only indices are scattered, because a GPU would set complex numbers one by one.
        sources = jnp.arange(size).at[slots].set(size + np.arange(len(slots)), mode="drop")
        return *jax.tree.map(lambda *both: jnp.concatenate(both)[sources], state[:3], new), used + is_split.sum()

    state = (panels, integrals, errors, jnp.asarray(count))
    panels, integrals, errors, used = jax.lax.while_loop(lambda state: candidates(state)[1].any(), halve, state)
    return total_of(integrals), errors.sum(), jnp.where(np.arange(size) < used, panels.low, np.inf)[count:]
