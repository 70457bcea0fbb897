"""Whether a circuit's motion is chaotic, which shows in how two runs with different steps drift apart.

Steps that are f times smaller make the first difference f² times smaller. If it then grows as a power of the time, it
is that much smaller at the end too, and the runs stay together f times as long. If it grows as exp(λt), they gain only
the time 2 ln(f) / λ, and end as far apart as before. No step that could be afforded then reaches the end.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import AnyArray, constant
from jaxbdg.drive.targets import Targets

SAMPLES = 256  # times throughout a run at which the fluxes are compared
_APART, _FIRST_SEEN = 0.5, 0.005  # differences of a flux. The first is a radian of the Josephson phase.
_TELLING = 2  # the least f from which the two laws can be told apart


def void_correction(targets: Targets, spread: Complex[AnyArray, "... 2 observables"]) -> Any:
    """What Richardson's rule has added to the finer of two runs that differ by this `spread`, where they have parted.

    It then mixes two different motions: the first Shapiro step and none would give 4/3. The finer run is at least one.
    """
    fluxes = constant(spread)[..., :1, np.array(list(targets.flux_of.values()))]
    return spread / 3 * (abs(fluxes).max(axis=-1, keepdims=True) > _APART)


class Parting(NamedTuple):
    """How the fluxes of two runs part. A time that never comes is infinite."""

    begins: float = np.inf  # when they first differ
    ends: float = np.inf  # when they have lost each other
    farthest: float = 0.0  # their largest difference

    @classmethod
    def of(cls, times: Float[np.ndarray, " times"], differences: Float[np.ndarray, " times"]) -> "Parting":
        """From the differences at ascending times."""
        begins, ends = (float(times[differences > size].min(initial=np.inf)) for size in (_FIRST_SEEN, _APART))
        return cls(begins, ends, float(differences.max()))

    def is_chaotic(self, earlier: "Parting", finer_by: float) -> bool:
        """Whether steps that are `finer_by` a factor have gained far less than a power law would give, in both ways."""
        if finer_by < _TELLING or np.isinf(earlier.ends) or self.farthest * finer_by < earlier.farthest:
            return False
        return self.ends - earlier.ends <= (finer_by - 1) / 2 * (earlier.ends - earlier.begins)
