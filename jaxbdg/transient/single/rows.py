"""Single states as the engine takes them: one tile, and for each size of the step the memory with its turns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbdg._util.arrays import AnyArray, namespace
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.engine import Stepping
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.memory import MemoryKernel, memory_kernel, stationary_modes
from jaxbdg.transient.run.tiling import Tiling
from jaxbdg.transient.run.work import EngineRows
from jaxbdg.transient.single.carry import SingleCarry, TurnedBlock, lag
from jaxbdg.transient.single.starts import Starts


@dataclass(frozen=True, eq=False)
class Fitted:
    """So many single states, with one fit of each lead's memory. The fits know nothing of Dynes broadening."""

    count: int
    fits: tuple[Poles, ...]

    defect = 0.0  # nothing is summed over the rows, so none can be missing


class SingleRows(EngineRows):
    """The states for the tile and the blocks of `tiling`, with the `fits` filled up to these numbers of `modes`."""

    def __init__(
        self, layout: Layout, starts: Starts, fits: Sequence[Poles], tiling: Tiling, modes: Sequence[int]
    ) -> None:
        super().__init__(tiles=1, modes=sum(modes), at_rest=np.zeros((2, 0), complex))
        self._steps, self._energies, self._fits = tiling.block, starts.followed.energies, []
        self._rest = None if layout.engine.coupling is None else layout.rest
        kets, of_leads = starts.all_kets, []
        for index, (fit, count, lead) in enumerate(zip(fits, modes, layout.system.nambu.leads)):
            fit, amplitudes = _with_tails(fit.padded(count, in_front=True), starts, index)
            self._fits.append(replace(fit, poles=fit.poles - 1j * lead.dynes))
            of_leads.append(amplitudes)
        on_center = layout.reader.placed(kets.amplitudes[: layout.system.center])
        states = SingleCarry(np.vstack([on_center, kets.overlaps]), tuple(of_leads))

        levels, rows = len(self._energies), len(starts.weights)
        self._levels = jax.tree.map(lambda array: array[:, :levels], states)
        self._first = jax.tree.map(lambda array: np.pad(array[:, -rows:], [(0, 0), (0, tiling.tile - rows)]), states)
        self._sum_of_pieces = np.tile(np.eye(levels), len(kets.overlaps) // max(levels, 1))

    def steppings(self, half_steps: Float[np.ndarray, " sizes"]) -> list[Stepping]:
        return list(map(self._stepping, half_steps))

    def traced_steppings(self, half_steps: Float[Array, " sizes"]) -> Stepping:
        return jax.vmap(self._stepping)(half_steps)

    def seeds(self, tile: int) -> SingleCarry:
        return self._first

    def _stepping(self, half_step: Float[AnyArray, ""]) -> Stepping:
        """The stepping for one size, which may be traced. Amplitudes are recorded, so it has no fillings or moments."""
        xp, steps = namespace(half_step), self._steps
        leads, instant, echo = memory_kernel(self._fits, half_step, steps)
        change = xp.expm1(-1j * steps * lag(half_step, self._energies))[:, None] * self._sum_of_pieces
        nothing, free = np.zeros(0, complex), None
        if (rest := self._rest) is not None:
            free = rest.block(half_step, MemoryKernel((), instant, echo[:1]))
            free = free._replace(amplitudes=free.amplitudes[:, : sum(rest.contacts.shape)], outputs=None)
        return Stepping(
            half_step=xp.asarray(half_step),
            instant=instant,
            echo=echo,
            filling=np.zeros((2, 0)),
            offset=nothing.reshape(steps, 2, 0),
            at_rest=nothing,
            free=free,
            turned=TurnedBlock.of(leads, steps, self._levels, change),
        )


def _with_tails(fit: Poles, starts: Starts, lead: int) -> tuple[Poles, Complex[np.ndarray, "modes states"]]:
    """One lead's fit with a further mode for each level, and the amplitudes of `all_kets` on its modes.

    A level is stationary only with a source: the field that the fit misses, which comes from the far end of its tail.
    The further mode has the level's energy, emits that field, and absorbs nothing. So the level is an exact eigenstate
    whatever the error of the fit, and its tail fades with the lead's broadening.
    """
    kets, ports, ends = starts.all_kets, starts.sharp.ports[lead], starts.sharp.ends[lead]
    modes, source = stationary_modes(
        fit, kets.energies, kets.contacts[ports], kets.fields[ports], kets.amplitudes[ends]
    )
    levels = len(starts.followed.energies if starts.are_packets else kets.energies)
    whole = fit.followed_by(kets.energies[:levels], np.zeros((levels, len(source))), np.asarray(source[:, :levels]))
    return whole, np.vstack([modes, np.eye(levels, len(kets.energies))])
