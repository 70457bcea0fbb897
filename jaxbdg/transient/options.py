"""The settings of a run beyond its drive, checked."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from jaxbdg._util import checks
from jaxbdg.system.junction import Junction

_SMALLEST_TOLERANCE = {"double": 1e-9, "single": 1e-4}


class Traits(NamedTuple):
    """What the first grids and the estimate of the error need to know of a method, before it has been set up."""

    has_mesh: bool = False  # of real energies
    keeps_phases: bool = False  # its values are amplitudes, which add up what a drive does over the whole run
    is_exponential: bool = False  # its step is exact for a constant drive, and is read at its end, so it damps nothing


_TRAITS = {
    "states": Traits(has_mesh=True),
    "contour": Traits(),
    "single": Traits(keeps_phases=True),
    "reduced": Traits(is_exponential=True),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `simulate` that are no part of the drive. Its docstring describes each.

    `evolve` has the method "single", its `target` as `occupations`, its `initial` as `packets`, and `max_energy`. The
    run of its Fermi sea observes the density matrix of the `coherent` levels.
    """

    tolerance: float = 1e-3
    method: str = "auto"
    filling: Any = None
    operators: Any = None
    observe: tuple[str, ...] | None = None
    occupations: bool | Junction | tuple[Junction, ...] = False
    packets: Any = None
    max_energy: float = math.inf
    coherent: tuple[int, ...] = ()
    interaction: Any = None
    time_step: float | None = None
    cutoff: float | None = None
    states: int | None = None
    extrapolate: bool = True
    precision: str = "double"
    devices: Any = None
    chunk: int | None = None
    max_rows: int = 200_000
    max_steps: int = 1_000_000
    max_memory: float | None = None
    progress: bool | None = None
    checkpoint: Any = None
    checkpoint_interval: float = 30.0

    @property
    def traits(self) -> Traits:
        """Those of its method. Until one has been chosen, they are those of "states", which serves every run."""
        return _TRAITS.get(self.method, _TRAITS["states"])


def parse_options(arguments: dict[str, Any]) -> Options:
    """Checks those keywords, among which None stands for the default."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "jaxbdg plans in double precision, and jax_enable_x64 has been turned off. Call it inside "
            "`with jax.enable_x64(True):`, or turn that back on with jax.config.update('jax_enable_x64', True)."
        )
    given = dict(arguments)
    precision = given.get("precision", "double")
    if precision not in _SMALLEST_TOLERANCE:
        raise ValueError(f"precision must be 'double' or 'single', got {precision!r}.")
    for name in ("time_step", "cutoff", "max_memory", "max_energy"):
        if given.get(name) is not None:
            given[name] = checks.number(name, given[name], above=0)
    for name in ("states", "chunk", "max_rows", "max_steps"):
        if given.get(name) is not None:
            given[name] = checks.count(name, given[name])
    if "checkpoint_interval" in given:
        given["checkpoint_interval"] = checks.number("checkpoint_interval", given["checkpoint_interval"], at_least=0)
    if not isinstance(given.get("checkpoint"), str | os.PathLike | None):
        raise TypeError(f"checkpoint must be the path of a file, got {given['checkpoint']!r}.")
    if given.get("observe") is not None and given.get("occupations"):
        raise ValueError("observe leaves only currents and operators, and no occupations. Leave out one of the two.")
    given["filling"] = dict(filling) if isinstance(filling := given.get("filling"), Mapping) else filling  # it is kept
    given["method"] = _method(given)
    given["devices"] = _devices(given.get("devices"))
    given["tolerance"] = checks.tolerance(given["tolerance"], _SMALLEST_TOLERANCE[precision])
    return Options(**{name: value for name, value in given.items() if value is not None})


def _method(given: dict[str, Any]) -> str:
    """The argument `method`, or "states" where another argument needs it."""
    method = given.get("method") or "auto"
    if not isinstance(method, str) or method not in ("auto", "contour", "states", "reduced"):
        raise ValueError(f"method must be 'auto', 'contour', 'states' or 'reduced', got {method!r}.")
    for name in ("states", "cutoff"):
        if given.get(name) is not None:
            if method not in ("auto", "states"):
                raise ValueError(f"{name} needs method='states'. Leave out either {name} or method.")
            return "states"
    return method


def _devices(devices: Any) -> tuple[Any, ...] | None:
    """The argument `devices` as a tuple, or None for JAX's default."""
    if devices is None:
        return None
    listed = jax.devices() if isinstance(devices, str) and devices == "all" else devices
    if (
        not isinstance(listed, list | tuple)
        or not listed
        or not all(isinstance(device, jax.Device) for device in listed)
    ):
        raise TypeError(f"devices must be 'all' or a list of JAX devices, such as jax.devices()[:2], got {devices!r}.")
    return tuple(listed)
