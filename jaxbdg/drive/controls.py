"""The drive arguments, checked and sorted into one list of pulses."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxbdg.pulses import Pulse, as_pulse
from jaxbdg.system import checks
from jaxbdg.system.junction import Junction

_EXAMPLES = {"bias": "{'L': 1.0}", "gate": "{0: 1.0}", "peierls": "{(0, 1): pulse}", "pairing": "{0: pulse}"}


class Control(NamedTuple):
    """Where a pulse acts: on a lead, on sites, on a pair of sites, or through the (i, j, value) of a matrix."""

    kind: str
    where: tuple[Any, ...]
    label: str

    @property
    def is_potential(self) -> bool:
        """Potentials are gauged away: their integrals become phases of the hoppings."""
        return self.kind in ("bias", "gate")


@dataclass(frozen=True)
class Drive:
    controls: tuple[Control, ...] = ()
    pulses: tuple[Pulse, ...] = ()


def parse_drive(
    junction: Junction, bias: Any = None, gate: Any = None, peierls: Any = None, pairing: Any = None, terms: Any = None
) -> Drive:
    found = list(_terms(junction, terms))
    for kind, given in zip(_EXAMPLES, (bias, gate, peierls, pairing)):
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{kind} must be a dict such as {_EXAMPLES[kind]}, got a {type(given).__name__}.")
        for key, pulse in (given or {}).items():
            found.append((Control(kind, _place(junction, kind, key), f"{kind}[{key!r}]"), pulse))
    found.sort(key=lambda pair: pair[0].label)
    return Drive(tuple(one for one, _ in found), tuple(as_pulse(pulse, one.label) for one, pulse in found))


def _place(junction: Junction, kind: str, key: Any) -> tuple[int, ...]:
    if kind == "bias":
        return (checks.lead_name(kind, key, tuple(junction.leads)),)
    sites = tuple(
        checks.index(kind, site, junction.sites) for site in (key if isinstance(key, tuple | range) else [key])
    )
    if kind == "gate":
        return tuple(sorted(set(sites)))
    if kind == "peierls":
        return bond(kind, junction, sites)
    if junction.form == "singlet" and len(sites) in (1, 2):
        return sites[0], sites[-1]
    if len(sites) != 2 or sites[0] == sites[1]:
        raise ValueError(f"pairing: {key!r} is not a pair of distinct orbitals. Use a key such as (0, 1).")
    return sites


def bond(name: str, junction: Junction, sites: tuple[int, ...]) -> tuple[int, ...]:
    if len(sites) != 2 or sites[0] == sites[1] or not junction.hamiltonian[sites]:
        raise ValueError(f"{name}: {sites} is not a bond. Use a pair (i, j) with a hopping in hamiltonian[i, j].")
    return sites


def _terms(junction: Junction, terms: Any) -> Iterator[tuple[Control, Any]]:
    if terms is None:
        return
    if not isinstance(terms, list | tuple) or not all(isinstance(one, list | tuple) and len(one) == 2 for one in terms):
        raise TypeError("terms must be a list of pairs, such as [(matrix, pulse)].")
    for k, (matrix, pulse) in enumerate(terms):
        matrix = checks.hermitian(f"terms[{k}]", matrix, junction.sites)
        entries = tuple((int(i), int(j), complex(matrix[i, j])) for i, j in np.argwhere(matrix))
        yield Control("terms", entries, f"terms[{k}]"), pulse
