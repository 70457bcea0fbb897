"""What a prepared stationary call does when its estimated error is above the tolerance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import known_value
from jaxbdg._util.callbacks import notify_host

# Estimated errors in tolerances. They come from the last moments of Gauss panels, and may be 160 times the true ones.
_IN_DOUBT, _WRONG = 1.5, 500
_REMEDY = (
    "Under jit and vmap it cannot plan anew. Call prepare_stationary with these numbers, or call the solver outside "
    "them. check=False leaves this check out."
)


def needs_new_plan(excess: Any) -> bool:
    """Whether errors of so many tolerances are known, and too large. Hidden ones are checked when the program runs."""
    if (known := known_value(excess)) is None:
        notify_host(_tell, excess.astype("float32"))  # the caller may have turned double precision off
        return False
    return not (known <= _IN_DOUBT).all()


def unless_wrong(excess: Any) -> Any:
    """1, or NaN where a program raises. An exported one cannot, and has only this factor on its values."""
    return jnp.where(excess <= _WRONG, 1.0, np.nan)


def _tell(excess: Float[np.ndarray, "..."]) -> None:
    """Runs on the host. An error that is not finite stands for a call that the plan cannot serve at all."""
    if not (excess <= _WRONG).all():
        raise RuntimeError(f"This call misses the tolerance, far outside the range that was prepared. {_REMEDY}")
    if (excess > _IN_DOUBT).any():
        checks.warn(
            f"This call is outside the range that was prepared: its error may be {excess.max():.0f} times the "
            f"tolerance. {_REMEDY}"
        )
