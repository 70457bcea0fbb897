"""How many steps make a block and how many rows a chunk, by a rough model of the cost. Neither changes a result."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxbdg.machine import device_memory
from jaxbdg.stationary.poles import Poles

LARGEST_DENSE = 160  # Nambu orbitals: beyond this, banded solves on the rows beat the dense matrix of a block


class Tiling:
    def __init__(self, center: int, fits: Sequence[Poles], device: jax.Device) -> None:
        on_cpu, self._memory = device.platform == "cpu", device_memory(device)
        channels, poles = sum(len(fit.constant) for fit in fits), sum(len(fit.poles) for fit in fits)
        is_dense = center <= LARGEST_DENSE

        def cost(block: int) -> float:
            """Of a row and step: the block's matrix, its Gram matrix and its making, and the passes over the carry."""
            inputs = center + block * channels
            return (
                (2 * inputs**2 + 25 * poles) / block + inputs**2 * center / 400
                if is_dense
                else 25 * poles / block + block * channels**2
            )

        self.block = min((2, 4, 8, 16), key=cost)
        inputs = center + self.block * channels
        # What a chunk costs before its first row, in rows. On a GPU that is the launch of the small kernels.
        self._overhead = (200 + 8 * inputs if is_dense else 300) * (1 if on_cpu else 100)
        self._row_bytes = 16 * (2 * poles + 4 * inputs)
        fitting = int(min(2**25 if on_cpu else 2**30, self._memory / 8)) // self._row_bytes
        self._sizes = 128 * np.arange(1, max(1, fitting // 128) + 1)
        # A change of the chunk means a compilation, which takes as long as so many steps of one row.
        self._compilation = 4e9 / (600 + inputs**2 / 4) * (1 if on_cpu else 100)
        self._chunk = min(256 if on_cpu else 4096, int(self._sizes[-1]))

    def check_fits(self, chunk: int) -> None:
        if chunk * self._row_bytes > self._memory:
            raise ValueError(
                f"{chunk:,} rows at a time take about {chunk * self._row_bytes / 1e9:.3g} GB, and the device has "
                f"{self._memory / 1e9:.3g} GB. Give a smaller chunk or, with an interaction, more devices."
            )

    def choose_chunk(self, rows: np.ndarray, steps: np.ndarray) -> int:
        sizes = np.append(self._chunk, self._sizes)
        work = (np.ceil(rows / sizes[:, None]) @ steps) * (sizes + self._overhead)
        self._chunk = int(sizes[np.argmin(work + self._compilation * (sizes != self._chunk))])
        return self._chunk
