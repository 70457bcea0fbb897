"""How a result was made, and the stamp that tells whether that record is still its own.

JAX keeps one record for all results of one shape: `jit` hands back the first that it saw, and `jax.tree.map` the
first of a stack. So a result also carries a stamp among its arrays, which goes wherever its numbers go.
"""

import functools
import hashlib
import json
import warnings
import weakref
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, Num, Shaped

from jaxbdg._util.arrays import AnyArray, is_traced, known_value
from jaxbdg._util.callbacks import notify_host
from jaxbdg._util.checks import AccuracyWarning
from jaxbdg.results.drawing import EnergyScale
from jaxbdg.system.junction import Junction, contents

# A stamp is a few whole numbers times this. They survive single precision and means, and vanish in any norm.
_UNIT = 2.0**-80
_BITS = 20
_OF_JUNCTION = 3  # numbers, followed by one for each group of settings
_GROUPS = {"drive": 0, "means": 1, "stages": 1, "poles": 1, "method": 1}  # settings that differ within a sweep
_OTHERS = 2  # the group of all other settings
_marked: "weakref.WeakKeyDictionary[Junction, tuple[int, ...]]" = weakref.WeakKeyDictionary()
IS_SWEEP = "result holds a sweep or an ensemble. Pick one run with jax.tree.map(lambda x: x[k], result)."
_LOST = (
    "This result has no junction of its own: it was stacked or computed from several results, or has passed through "
    "jax.jit after one of another junction. Take the junction from the original result, and save that one. Of an "
    "ensemble, pick one member with jax.tree.map(lambda x: x[k], result)."
)


@dataclass(frozen=True)
class Record:
    """A result's junction and settings. Records compare equal, so that `jax.tree.map` can stack a sweep."""

    junction: Junction = field(compare=False)
    settings: dict[str, Any] = field(compare=False)

    def stamp(self, shape: tuple[int, ...]) -> Float[np.ndarray, "*shape marks"]:
        """The stamp of this record. Its leading axes are those of the times, so that it can be sliced with the rest."""
        return np.broadcast_to(self._marks * _UNIT, (*shape, len(self._marks)))

    @property
    def marks(self) -> tuple[int, ...]:
        """The whole numbers on its stamp."""
        return tuple(self._marks.tolist())

    def marks_on(self, stamp: Num[AnyArray, "... marks"]) -> tuple[int, ...]:
        """Those on any stamp, with -1 for each that is not the same throughout."""
        return tuple(int(mark) for mark in self._read(stamp))

    def own_junction(self, stamp: Num[AnyArray, "... marks"]) -> Junction:
        """The junction that the stamp names: this record's, or another that is still alive. Otherwise an error."""
        marks = self._read(stamp)[:_OF_JUNCTION]
        if (marks == self._marks[:_OF_JUNCTION]).all():
            return self.junction
        for junction, its_marks in list(_marked.items()):
            if its_marks == tuple(marks):
                return junction
        raise ValueError(_LOST)

    def own_settings(self, stamp: Num[AnyArray, "... marks"]) -> dict[str, Any]:
        """Those settings that hold for all that bears the stamp."""
        holds = (self._read(stamp) == self._marks)[_OF_JUNCTION:]
        return {name: value for name, value in self.settings.items() if holds[_GROUPS.get(name, _OTHERS)]}

    @functools.cached_property
    def _marks(self) -> Int[np.ndarray, " marks"]:
        """The whole numbers on its stamp: a hash of the junction, and one of each group of settings."""
        groups: list[dict[str, Any]] = [{} for _ in range(_OTHERS + 1)]
        for name, value in self.settings.items():
            groups[_GROUPS.get(name, _OTHERS)][name] = value
        of_junction = _junction_marks(self.junction)
        return np.array([*of_junction, *(_hashed(json.dumps(group, sort_keys=True).encode())[0] for group in groups)])

    def _read(self, stamp: Shaped[AnyArray, "..."]) -> Num[np.ndarray, " marks"]:
        """The marks on a stamp, with -1 for those that are not the same throughout."""
        values = known_value(stamp)
        if values is None:  # it is an argument of a function that JAX is tracing, and may run again for other results
            notify_host(self._check, stamp)
            return self._marks
        if values.dtype.kind not in "fc" or values.shape[-1:] != self._marks.shape or not values.size:
            return np.full(len(self._marks), -1)
        marks = np.rint(values.real.astype(float) / _UNIT).reshape(-1, len(self._marks))
        return np.where((marks == marks[0]).all(axis=0), marks[0], -1)

    def _check(self, stamp: Num[np.ndarray, "... marks"]) -> None:
        """Called from a compiled program, to warn if it runs on a result that is not this record's."""
        if (self._read(stamp) != self._marks).any():
            warnings.warn(
                "A function under jit or vmap has read the junction or the settings of a result, and sees those of "
                "the first result that it was given. This one has others. Read them outside, and pass them in.",
                AccuracyWarning,
                stacklevel=1,
            )


class Stamped:
    """What `Result` and `Evolution` share: they bear the stamp of their record. Both declare these fields."""

    times: Any
    error: Any
    record: Record
    _stamp: Any

    def __post_init__(self) -> None:
        if self._stamp is None:
            self._stamp = self.record.stamp(np.shape(self.times))

    @property
    def junction(self) -> Junction:
        """The junction that was simulated. A stack of results from different junctions has none."""
        return self.record.own_junction(self._stamp)

    @property
    def settings(self) -> dict[str, Any]:
        """The tolerance, the grids that were chosen, and a description of the drive.

        A result that was stacked with others, or passed through `jit` after another, keeps those that they share.
        """
        return self.record.own_settings(self._stamp)

    def _junction_if_any(self) -> Junction | None:
        """A result that was computed from those of several junctions has none."""
        try:
            return self.junction
        except ValueError:
            return None

    def _title(self) -> str:
        """The first line of its printed form."""
        is_plain = isinstance(self._stamp, np.ndarray | jax.Array) and not is_traced(self._stamp)
        junction = self._junction_if_any() if is_plain else None
        return type(self).__name__ + (f" of {junction!r}" if junction else "")


def times_of(result: Stamped) -> Float[np.ndarray, " times"]:
    """The times of a single run, for a picture. A sweep is refused."""
    if result.error.ndim != 1:
        raise ValueError(IS_SWEEP)
    return np.asarray(result.times)


def scale_of(result: Stamped) -> EnergyScale | None:
    """The energy scale of a result's junction, for a picture."""
    junction = result._junction_if_any()
    return None if junction is None else EnergyScale.of(junction)


def _junction_marks(junction: Junction) -> tuple[int, ...]:
    """The hash of a junction, which is computed once."""
    if junction not in _marked:
        leaves = jax.tree.leaves(contents(junction))
        encoded = (
            leaf.encode() if isinstance(leaf, str) else (np.asarray(leaf, complex) + 0).tobytes() for leaf in leaves
        )
        _marked[junction] = _hashed(b"|".join(encoded))[:_OF_JUNCTION]
    return _marked[junction]


def _hashed(content: bytes) -> tuple[int, ...]:
    """A hash as eight whole numbers of `_BITS` bits, none of which is 0."""
    return tuple((1 + np.frombuffer(hashlib.sha256(content).digest(), "<u4") % (2**_BITS - 1)).tolist())
