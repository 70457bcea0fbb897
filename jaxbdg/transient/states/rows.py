"""The rows of the states method as the engine takes them: cut into tiles, and with the stepping of each size."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbdg._util.arrays import AnyArray
from jaxbdg.leads.poles import Poles
from jaxbdg.stationary.filled import FilledStates
from jaxbdg.transient.engine import Stepping
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.memory import Memory, memory_kernel
from jaxbdg.transient.run.tiling import Tiling
from jaxbdg.transient.run.work import EngineRows
from jaxbdg.transient.states.carry import StateSeeds, Tile


class RealRows(EngineRows):
    """The states on one mesh of real energies, for tiles and blocks of the sizes in `tiling`.

    There are enough tiles for `count` rows.
    """

    def __init__(self, layout: Layout, filled: FilledStates, fits: Sequence[Poles], tiling: Tiling, count: int) -> None:
        tiles, modes = max(1, -(-count // tiling.tile)), sum(len(fit.poles) for fit in fits)
        super().__init__(tiles, modes, layout.reader.moments(filled), fits)
        self._layout, self._filled, self._tiling = layout, filled, tiling

    def steppings(self, half_steps: Float[np.ndarray, " sizes"]) -> list[Stepping]:
        return list(map(self._stepping, half_steps, self._layout.reader.lost_moments(self._filled, half_steps)))

    def traced_steppings(self, half_steps: Float[Array, " sizes"]) -> Stepping:
        return jax.vmap(self._stepping)(half_steps, self._layout.reader.lost_moments(self._filled, half_steps))

    def seeds(self, tile: int) -> StateSeeds:
        """The states of one tile. The last tile is filled up with rows that are 0."""
        reader, system, count = self._layout.reader, self._layout.system, self._tiling.tile
        rows = slice(tile * count, (tile + 1) * count)
        states = self._filled.states[rows]

        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, count - len(states))])

        cuts = np.cumsum([reader.size + reader.probes, len(system.contacts)])
        center, contacts, fields = np.split(padded(reader.amplitudes(self._filled, rows)), cuts)
        return StateSeeds(
            tile=Tile(rows.start + np.arange(count), padded(self._filled.weights[rows]), padded(states.energies)),
            center=center,
            contacts=tuple(contacts[ports] for ports in system.ports),
            fields=tuple(fields[ports] for ports in system.ports),
            ends=tuple(padded(states.amplitudes[:, ends].T) for ends in system.ends),
        )

    def _stepping(self, half_step: Float[AnyArray, ""], lost: Complex[AnyArray, "2 pairs"]) -> Stepping:
        """The stepping for one size, whose midpoints have `lost` so much of the moments at rest."""
        kernel = memory_kernel(self.fits, half_step, self._tiling.block)
        stepping = self._layout.stepping(self._filled, half_step, kernel, self.at_rest, lost)
        if self._layout.engine.coupling is not None:
            block = self._layout.rest.block(half_step, kernel)
            stepping = stepping._replace(free=block._replace(amplitudes=block.amplitudes[:, self._layout.rest.watched]))
        return stepping._replace(memory=Memory(kernel.leads))
