"""The path for blocks whose matrix cannot be built beforehand: it depends on the state, or would be too large."""

import functools
from typing import Any

import equinox as eqx
import jax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from jaxbdg.drive.entries import Factors
from jaxbdg.drive.moments import View
from jaxbdg.transient.blocks import basis, step_through
from jaxbdg.transient.engine import Engine, Leg, Stepping
from jaxbdg.transient.linalg import Batch, Vectors, apply
from jaxbdg.transient.platforms import when, zeros_like_result
from jaxbdg.transient.readout import observe
from jaxbdg.transient.states.carry import ROWS, Carry, Rows
from jaxbdg.transient.states.scan import KEPT, scan_blocks
from jaxbdg.transient.step import Cayley, Midpoint

_ITERATIONS = 4  # of the self-consistent fields in a step; each gains a factor of order step times interaction


class Stepwise(eqx.Module):
    """A leg as single steps, which are factorised already unless they depend on self-consistent fields."""

    engine: Engine
    leg: Leg
    steps: Cayley | None
    tracked: int | None = eqx.field(static=True)

    def advance(self, stepping: Stepping, rows: Rows, carry: Carry, sharded: bool) -> tuple[Carry, Array]:
        """Returns these rows' share of the observables."""

        def on_rows(inputs: Batch, fields: Any, stepping: Stepping, steps: Any) -> tuple[Batch, Any, Array]:
            take_step = functools.partial(self._take_step, stepping, rows.view(self.tracked), sharded)
            return step_through(stepping, take_step, inputs, fields, steps)

        def on_basis(inputs: Batch, fields: Any, stepping: Stepping, steps: Any) -> tuple[Batch, Any, Array]:
            inputs = checkpoint_name(inputs, KEPT)
            take_step = functools.partial(self._take_step, stepping, rows.sums(inputs, self.tracked).view(), sharded)
            columns = basis(self.engine.center, len(stepping.echo), self.leg.table)
            matrix, fields, found = step_through(stepping, take_step, columns, fields, steps)
            return apply(matrix, inputs), fields, found

        return scan_blocks(on_basis if self.engine.is_dense else on_rows, stepping, rows, carry, (self.leg, self.steps))

    def _take_step(
        self,
        stepping: Stepping,
        view: View,
        sharded: bool,
        inputs: Vectors,
        fields: Any,
        own: tuple[Leg, Cayley | None],
    ) -> tuple[Midpoint, Any, Array]:
        engine, ((drive, is_wanted), factorised) = self.engine, own
        offset = stepping.offset[0]  # real rows have the same in every step

        def solve(factors: Factors) -> Midpoint:
            cayley = factorised or engine.center.cayley(factors, stepping.half_step, stepping.instant)
            return engine.center.midpoint(cayley, stepping.half_step, stepping.instant, inputs)

        if (feedback := engine.feedback) is not None:

            def improve(fields: Array, _: None) -> tuple[Array, None]:
                factors = Factors(drive, fields)
                moments = engine.readout.total(solve(factors).amplitudes, view)
                values = engine.readout.observables(moments[None] + view.first * offset[:1], factors)[0]
                return feedback(jax.lax.psum(values, ROWS) if sharded else values, stepping.at_rest), None

            fields = jax.lax.scan(improve, fields, length=_ITERATIONS)[0]
        factors = Factors(drive, fields)
        midpoint = solve(factors)
        read = functools.partial(observe, engine, stepping, view, factors, midpoint.amplitudes, offset)
        return midpoint, fields, when(is_wanted, read, zeros_like_result(read))
