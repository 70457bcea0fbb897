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
        times, sites: those that were asked for.

    Example:
        >>> import jaxbdg as jb
        >>> green = jb.green_functions(jb.models.dot(lead_hopping=2.0), [0.0, 1.0], tolerance=1e-2)
        >>> round(float(green.retarded[1, 1, 0, 0].imag), 6)  # -i at equal times
        -1.0
    """

    times: Float[np.ndarray, " T"]
    sites: tuple[int, ...]
    lesser: Complex[np.ndarray, "T T a b"]
    greater: Complex[np.ndarray, "T T a b"]
    error: Float[np.ndarray, "T T"]

    @property
    def retarded(self) -> Complex[np.ndarray, "T T a b"]:
        """The retarded function: greater - lesser for t >= t', and 0 before."""
        return (self.times[:, None] >= self.times)[..., None, None] * (self.greater - self.lesser)

    def __repr__(self) -> str:
        return f"GreenFunctions(sites={self.sites}, shape={self.lesser.shape}, largest error={self.error.max():.1e})"
