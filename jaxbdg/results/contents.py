"""A result taken apart: what its files and its exports are written from, and what a file is read into."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxbdg._util.arrays import AnyArray
from jaxbdg.system.observables import Observables


class Contents(NamedTuple):
    """All that a `Result` holds. Under `vmap`, its arrays have further leading axes."""

    times: Float[AnyArray, "*batch times"]
    error: Float[AnyArray, "*batch times"]
    total: Observables
    bound: Observables
    continuum: Observables
    settings: dict[str, Any]

    @property
    def shares(self) -> dict[str, Observables]:
        """The observables of all states, of the bound ones and of the continuum, by their names in a file."""
        return {"total": self.total, "bound": self.bound, "continuum": self.continuum}
