"""Interactions in mean-field theory: their type, and the ready-made one."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxbdg._util import checks
from jaxbdg.system.junction import Junction
from jaxbdg.system.observables import Observables

Interaction: TypeAlias = Callable[[Observables], Mapping[str, Any]]  # from the observables to the mean fields


class Hubbard(eqx.Module):
    """The on-site interaction u n↑ n↓ in the Hartree and BCS approximation. It attracts for u < 0.

    Args:
        u: one number, or one for each site.
        neutral: the density at which the Hartree potential u (density - neutral) / 2 vanishes. With 1, the interaction
            is u (n↑ - 1/2)(n↓ - 1/2), which leaves a half-filled junction half filled.

    Example:
        >>> import jaxbdg as jb
        >>> state = jb.equilibrium(jb.models.dot(), interaction=jb.Hubbard(0.5, neutral=1), tolerance=1e-3)
        >>> round(float(state.density[0]), 3)
        1.0
    """

    u: Float[np.ndarray, "..."]
    neutral: Float[np.ndarray, "..."]

    def __init__(self, u: Any, neutral: Any = 0.0) -> None:
        self.u = checks.numbers("u", u, real=True)
        self.neutral = checks.numbers("neutral", neutral, real=True)

    def __call__(self, state: Observables) -> dict[str, Array]:
        """The mean fields that some observables cause.

        Args:
            state: the observables at one time.

        Returns:
            The "potential" u (density - neutral) / 2 and the "pairing" field u <c↓ c↑> on each site.
        """
        return {"potential": (state.density - self.neutral) * self.u / 2, "pairing": state.pairing * self.u}

    def __repr__(self) -> str:
        return f"Hubbard(u={self.u.tolist()}, neutral={self.neutral.tolist()})"

    def check(self, junction: Junction) -> None:
        """Raise a `ValueError` unless the interaction fits a junction.

        Args:
            junction: which must be in the singlet form, and have as many sites as `u` and `neutral` have entries.
        """
        if junction.form != "singlet":
            raise ValueError("interaction: Hubbard needs the singlet form. In the general form, write a function.")
        for name, value in (("u", self.u), ("neutral", self.neutral)):
            if value.shape not in ((), (junction.sites,)):
                raise ValueError(f"{name} must be one number or one for each of the {junction.sites} sites.")
