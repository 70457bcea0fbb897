"""A result taken apart: what its files and its exports are written from, and what a file is read into."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxbdg._util.arrays import AnyArray, to_host
from jaxbdg.system.observables import Observables

SHARES = ("total", "bound", "continuum")


class Contents(NamedTuple):
    """All that a `Result` holds. Under `vmap`, its arrays have further leading axes."""

    times: Float[AnyArray, "*batch times"]
    error: Float[AnyArray, "*batch times"]
    total: Observables
    bound: Observables | None  # a run with `observe` has neither share
    continuum: Observables | None
    settings: dict[str, Any]
    voltage: Mapping[str, Float[AnyArray, "*batch times"]] = MappingProxyType({})

    @property
    def shares(self) -> dict[str, Observables]:
        """The observables of all states, of the bound ones and of the continuum, by their names in a file."""
        each = zip(SHARES, (self.total, self.bound, self.continuum))
        return {label: share for label, share in each if share is not None}


class Curves(NamedTuple):
    """The observables of a steady state in time, as Σ_k cosines_k cos(ω_k t) + sines_k sin(ω_k t).

    Pair amplitudes have the further factor exp(i carrier · t), with which their condensate turns.
    """

    frequencies: Float[AnyArray, " harmonics"]  # the ω_k, ascending from 0
    carrier: Float[AnyArray, ""]
    cosines: Observables  # with the harmonics first
    sines: Observables

    @classmethod
    def constant(cls, state: Observables) -> "Curves":
        """The curves of a state at rest."""
        plain = Observables(**{field.name: getattr(state, field.name) for field in dataclasses.fields(Observables)})
        cosines = jax.tree.map(lambda leaf: to_host(leaf)[None], plain)
        return cls(np.zeros(1), np.zeros(()), cosines, jax.tree.map(lambda leaf: 0 * leaf, cosines))

    @property
    def of_currents(self) -> dict[str, Any]:
        """For each lead, the c_k in current(t) = c_0 + Σ 2 Re(c_k exp(iω_k t))."""
        shares = np.where(np.arange(len(self.frequencies)), 0.5, 1)
        return {lead: shares * (own - 1j * self.sines.current[lead]) for lead, own in self.cosines.current.items()}


class SteadyContents(NamedTuple):
    """All that a `SteadyState` holds. A stack has leading axes, and no curves."""

    error: Float[AnyArray, "*batch"]
    period: Float[AnyArray, "*batch"]  # 0 for none
    means: Observables
    curves: Curves | None
    settings: dict[str, Any]
