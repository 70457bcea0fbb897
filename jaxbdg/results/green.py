"""Two-time Nambu Green's functions."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float


@dataclass(frozen=True, repr=False, eq=False)
class GreenFunctions:
    """Arrays [t, t', a, b] over Ψ = (c↑ on `sites`, c†↓ on `sites`), or (c, c†) in the general form.

    Attributes:
        lesser: i <Ψ†_b(t') Ψ_a(t)>, in the frame that rotates with `mu`.
        greater: -i <Ψ_a(t) Ψ†_b(t')>.
        error: the estimated largest error of an element, for each pair of times.
    """

    times: Float[np.ndarray, " T"]
    sites: tuple[int, ...]
    lesser: Complex[np.ndarray, "T T a b"]
    greater: Complex[np.ndarray, "T T a b"]
    error: Float[np.ndarray, "T T"]

    @property
    def retarded(self) -> Complex[np.ndarray, "T T a b"]:
        """greater - lesser for t >= t', and 0 before."""
        return (self.times[:, None] >= self.times)[..., None, None] * (self.greater - self.lesser)

    def __repr__(self) -> str:
        return f"GreenFunctions(sites={self.sites}, shape={self.lesser.shape}, largest error={self.error.max():.1e})"
