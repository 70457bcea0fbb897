"""Ready-made self-consistent fields."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxbdg._util import checks
from jaxbdg.system.junction import Junction
from jaxbdg.system.observables import Observables

Interaction: TypeAlias = Callable[[Observables], Mapping[str, Any]]  # from the observables to the mean fields


class Hubbard(eqx.Module):
    """The on-site interaction u n↑ n↓ in the Hartree and BCS approximation. It attracts for u < 0.

    Args:
        u: one number, or one for each site.
        neutral: the density at which the Hartree potential u (density - neutral) / 2 vanishes. With 1, the
            interaction is u (n↑ - 1/2)(n↓ - 1/2), which leaves a half-filled junction half filled.
    """

    u: np.ndarray
    neutral: np.ndarray

    def __init__(self, u: Any, neutral: Any = 0.0) -> None:
        self.u = checks.numbers("u", u, real=True)
        self.neutral = checks.numbers("neutral", neutral, real=True)

    def __call__(self, state: Observables) -> dict[str, Array]:
        return {"potential": (state.density - self.neutral) * self.u / 2, "pairing": state.pairing * self.u}

    def __repr__(self) -> str:
        return f"Hubbard(u={self.u.tolist()}, neutral={self.neutral.tolist()})"

    def check(self, junction: Junction) -> None:
        if junction.form != "singlet":
            raise ValueError("interaction: Hubbard needs the singlet form. In the general form, write a function.")
        for name, value in (("u", self.u), ("neutral", self.neutral)):
            if value.shape not in ((), (junction.sites,)):
                raise ValueError(f"{name} must be one number or one for each of the {junction.sites} sites.")
