"""The ladder of a traced junction and drive, on a plan of the host."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdg._util.arrays import AnyArray, constant, map_in_batches, namespace, round_up
from jaxbdg._util.compiling import program
from jaxbdg.periodic import mesh
from jaxbdg.periodic.angles import Tones
from jaxbdg.periodic.ladder.flux import Ladder, Size
from jaxbdg.periodic.ladder.plan import FLOOR, NOT_SOUGHT, ORDER, PANELS_SHARE, LadderPlan, Point, unless_identity
from jaxbdg.periodic.quadrature import TIGHTEST, in_proportion
from jaxbdg.stationary.traced import TracedJunction, stays_sparse
from jaxbdg.system.junction import Junction

_SPARE_CUTS = 64  # of a prepared integral, beyond the planned ones. A subgap current of a weak contact takes up to 50.


def _traced_ladder(plan: LadderPlan, junction: Junction, tones: Tones) -> tuple[Any, Ladder]:
    """The constant bias and the ladder, for traced numbers."""
    band = plan.system.band_with([]) if stays_sparse(junction, plan.junction, plan.system) else None
    traced, (bias, frequency, angle) = TracedJunction.of(junction, plan.system, band), plan.drive(tones)
    if band is None:
        contacts = tuple(unless_identity(lead.contact) for lead in traced.leads)
        ladder = replace(plan.ladder, hamiltonian=traced.hamiltonian, band=None, contacts=contacts)
    else:
        ladder = replace(plan.ladder, band=traced.hamiltonian)
    fillings = tuple(
        filling._replace(mu=filling.mu + (given.mu is not None) * (1 + k) * mesh.NUDGE * np.asarray(plan.unit))
        for k, (filling, given) in enumerate(zip(traced.fillings, junction.leads.values()))
    )
    return bias, replace(
        ladder,
        levels=np.zeros(0),
        couplings=np.zeros((len(ladder.hamiltonian), 0)),
        leads=traced.leads,
        fillings=fillings,
        frequency=namespace(frequency).asarray(frequency),
        angle=angle,
    )


def here(
    plan: LadderPlan, junction: Junction, tones: Tones, biases: AnyArray, points: list[Point]
) -> Float[Array, " biases"]:
    """The currents on the plans `points`, for traced numbers that have the planned values.

    Biases of a similar size share one program, whose shapes are rounded up so that it serves the next call too.
    It takes the lower order. The plan has made the last moments small, and Gauss's error is about their square.
    """
    own_bias, ladder = _traced_ladder(plan, junction, tones)
    classes = np.array([np.ceil(np.log(max(point.size.links, 32) / 32) / np.log(4)) for point in points])
    currents = []
    for group in (np.flatnonzero(classes == each) for each in np.unique(classes)):
        own = [points[k] for k in group]
        links, photons = np.max([point.size for point in own], axis=0).tolist()
        size = Size(links if photons else round_up(links - 1, 12) + 1, photons)
        count = 2 ** max(4, int(np.ceil(np.log2(max(1, *(len(point.cuts) for point in own))))))
        cuts = np.array([np.pad(point.cuts, (0, count - len(point.cuts)), constant_values=np.inf) for point in own])
        follows = any(point.is_narrow for point in own)
        currents.append(_on_cuts(ladder, (own_bias + biases)[group], cuts, size, ORDER, follows))
    return jnp.concatenate(currents)[np.argsort(np.argsort(classes, kind="stable"))]


def anywhere(
    plan: LadderPlan, junction: Junction, tones: Tones, biases: AnyArray, points: list[Point]
) -> tuple[Array, Array]:
    """The currents and their errors for any numbers and any biases, on a ladder that serves all of the `points`."""
    own_bias, ladder = _traced_ladder(plan, junction, tones)
    links, photons = np.max([point.size for point in points], axis=0).tolist()
    size = Size(links + 2 + 2 * (links // 8), photons + photons // 4)
    most_cuts = max(len(point.cuts) for point in points) + _SPARE_CUTS
    follows = any(point.is_narrow for point in points) or mesh.may_ring(plan.system.nambu)
    biases = jnp.asarray(own_bias + biases)
    currents, errors = _refined(ladder, biases, size, plan.order, follows, most_cuts, plan.tolerance)
    frequencies = (each.angles(plan.tones).frequencies for each in (plan.tones, constant(tones)))
    spread = max(point.spread for point in points)
    is_void = plan.is_on_step(constant(biases), constant(ladder.frequency), size, spread) | (biases == 0)
    is_void |= constant(ladder.frequency) < 0
    errors += abs(constant(currents)) * tones.mismatch(plan.tones) + NOT_SOUGHT * plan.unit
    return currents, jnp.where(is_void | ~plan.lattice.fitted(*frequencies)[1], np.inf, errors)


def _problem(ladder: Ladder, bias: Array, size: Size, order: int, tolerance: float = TIGHTEST) -> mesh.Problem:
    """The integral for one bias."""
    return mesh.Problem(
        assess=lambda panel: ladder.assess(panel, bias, size, order),
        respond=lambda z: ladder.flux(z, jnp.full(z.shape, bias), size).response,
        allowed=lambda total: PANELS_SHARE * ladder.unit * in_proportion(total[0] / ladder.unit, tolerance, FLOOR),
        marks=ladder.marks(bias, size),
        low=0.0,
        high=ladder.end(bias, size),
        unit=ladder.unit,
        order=order,
        numbers=ladder.numbers(size),
    )


@program
def _on_cuts(
    ladder: Ladder, biases: Array, cuts: Float[AnyArray, "biases cuts"], size: Size, order: int, follows: bool
) -> Float[Array, " biases"]:
    def current(point: tuple[Array, Array]) -> Array:
        return mesh.on_cuts(_problem(ladder, point[0], size, order), point[1], follows)[0]

    return map_in_batches(current, (biases, cuts), cuts.shape[1] * order * ladder.numbers(size))


@program
def _refined(
    ladder: Ladder, biases: Array, size: Size, order: int, follows: bool, most_cuts: int, tolerance: float
) -> tuple[Float[Array, " biases"], Float[Array, " biases"]]:
    def current(bias: Array) -> tuple[Array, Array]:
        total, error = mesh.refined(
            lambda own: _problem(own[0], own[1], size, order, tolerance), (ladder, bias), most_cuts, follows
        )
        return total[0], error + jax.lax.stop_gradient(total[1:]).sum()

    return map_in_batches(current, biases, most_cuts * order * ladder.numbers(size))
