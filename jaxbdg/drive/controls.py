"""The drive arguments, checked and sorted into one list of pulses."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxbdg._util import checks
from jaxbdg._util.sparse import has_entries, listed, nonzeros, to_dense
from jaxbdg.drive.circuit import ELEMENTS, SOURCE, circuit_pulses
from jaxbdg.pulses import Pulse, as_pulse
from jaxbdg.system.junction import Junction, PointContact
from jaxbdg.system.leads import Lead, is_superconducting

_EXAMPLES = {
    "bias": "{'L': 1.0}",
    "phase": "{'L': pulse}",
    "gate": "{0: 1.0}",
    "peierls": "{(0, 1): pulse}",
    "pairing": "{0: pulse}",
}
_SAME_GAP = 1e-3  # relative difference


class Control(NamedTuple):
    """Where a pulse acts: on a lead or its circuit, on sites, on a pair of them, or on a matrix's (i, j, value)."""

    kind: str
    where: tuple[Any, ...]
    label: str

    @property
    def is_potential(self) -> bool:
        """Whether it is a bias or a gate. Those are gauged away: their integrals become phases of the hoppings."""
        return self.kind in ("bias", "gate")

    @property
    def is_angle(self) -> bool:
        """Whether its pulse is a phase itself."""
        return self.kind in ("phase", "peierls")

    @property
    def is_in_circuit(self) -> bool:
        """Whether it is the source or an element of a circuit, which act only through the circuit's voltage."""
        return self.kind in (SOURCE, *ELEMENTS)

    @property
    def largest_entry(self) -> float:
        """The largest entry of the matrix that its pulse multiplies, which is 1 for all but `terms`."""
        return max((abs(value) for *_, value in self.where), default=1.0) if self.kind == "terms" else 1.0

    @property
    def winding(self) -> float:
        """The angle of a hopping for a unit of its angle or its integral. A gap's phase is that of two particles."""
        return -0.5 if self.kind == "phase" else 0.0 if self.is_in_circuit else 1.0


@dataclass(frozen=True)
class Drive:
    """The places on which a drive acts, and the pulse on each."""

    controls: tuple[Control, ...] = ()
    pulses: tuple[Pulse, ...] = ()

    def with_gates_as_terms(self) -> "Drive":
        """The same drive, in which gates stay in the Hamiltonian and are not gauged away.

        That suits single states. The mean of a turning hopping over a step is a little short, which shifts the levels,
        and their phases would drift with it.
        """
        controls = (
            Control("terms", tuple((site, site, 1 + 0j) for site in control.where), control.label)
            if control.kind == "gate"
            else control
            for control in self.controls
        )
        return Drive(tuple(controls), self.pulses)


def has_circuit(controls: tuple[Control, ...]) -> bool:
    """Whether a drive on these places has a circuit."""
    return any(control.is_in_circuit for control in controls)


def parse_drive(junction: Junction, *, terms: Any = None, circuit: Any = None, **pulses: Any) -> Drive:
    """The drive, checked against the junction. The keywords are those of `simulate`.

    Every entry point that biases, turns or gates anything comes through here, so a check of a drive belongs here.
    """
    acting = list(_terms(junction, terms))
    for lead, kind, pulse in circuit_pulses(circuit):
        where = (checks.lead_name("circuit", lead, tuple(junction.leads)),)
        acting.append((Control(kind, where, f"circuit[{lead!r}].{kind}"), pulse))
    for kind, given in pulses.items():
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{kind} must be a dict such as {_EXAMPLES[kind]}, got a {type(given).__name__}.")
        for key, pulse in (given or {}).items():
            acting += [(Control(kind, where, f"{kind}[{key!r}]"), pulse) for where in _places(junction, kind, key)]
    acting.sort(key=lambda pair: pair[0].label)
    for control, _ in acting:
        if control.kind in ("bias", "phase", SOURCE):
            kind = "circuit" if control.is_in_circuit else control.kind
            _check_electrode(junction, kind, list(junction.leads)[control.where[0]])
        elif isinstance(junction, PointContact):
            raise ValueError(f"{control.label} has no effect on an ideal point contact. Give the contact a gamma.")
    return Drive(
        tuple(control for control, _ in acting), tuple(as_pulse(pulse, control.label) for control, pulse in acting)
    )


def _places(junction: Junction, kind: str, key: Any) -> list[tuple[int, ...]]:
    """The `where` of each control that one key stands for. A site with several orbitals can stand for several."""
    if kind in ("bias", "phase"):
        return [(checks.lead_name(kind, key, tuple(junction.leads)),)]
    if kind == "gate":
        return [tuple(sorted(set(checks.orbitals(kind, key, junction.sites))))]
    return bonds(kind, junction, key) if kind == "peierls" else _pairs(junction, key)


def bonds(name: str, junction: Junction, key: Any) -> list[tuple[int, ...]]:
    """The pairs of orbitals (i, j) that a hopping joins, from the first site in `key` to the second."""
    ends = [checks.orbitals(name, site, junction.sites) for site in (key if isinstance(key, tuple | range) else [key])]
    is_pair = len(ends) == 2 and not set(ends[0]) & set(ends[1])
    hoppings = [pair for pair in itertools.product(*ends) if is_pair and junction.hamiltonian[pair]]
    if not hoppings:
        raise ValueError(f"{name}: {key} is not a bond. Use a pair (i, j) with a hopping in hamiltonian[i, j].")
    return hoppings


def _pairs(junction: Junction, key: Any) -> list[tuple[int, ...]]:
    """The pairs of orbitals that a key of `pairing` pairs as a singlet. In the general form they alternate in spin."""
    sites, is_singlet = checks.orbitals("pairing", key, junction.sites), junction.form == "singlet"
    is_nested = isinstance(key, tuple) and all(isinstance(site, tuple) for site in key)
    if is_nested and len(key) == 2 and len(key[0]) == len(key[1]):
        first, second = sites[: len(key[0])], sites[len(key[0]) :]
    elif len(sites) == 2 and (is_singlet or sites[0] != sites[1]):
        return [sites]
    else:
        first = second = sites
    if is_singlet and sites:
        return list(zip(first, second))
    if not sites or len(first) % 2 or len(set(first)) < len(first):
        raise ValueError(f"pairing: {key!r} is not a pair of distinct orbitals. Use a key such as (0, 1).")
    return list(dict.fromkeys([*zip(first[::2], second[1::2]), *zip(second[::2], first[1::2])]))


def _check_electrode(junction: Junction, kind: str, name: str) -> None:
    """Warns if a driven lead touches central sites with its own gap, which are likely meant to follow it."""
    lead = junction.leads[name]
    if junction.electrodes.get(name) == () or not is_superconducting(lead) or not has_entries(junction.pairing):
        return
    if isinstance(lead, Lead):
        touched, gaps = np.flatnonzero(lead.coupling.any(axis=0)), np.append(lead.gap, lead.hopping_gap)
    else:
        touched, gaps = np.array(lead.sites), np.array([lead.gap])
    beside = nonzeros(junction.hamiltonian[np.array(junction.electrodes.get(name, ()), int)])[1]
    named = list(sum(junction.electrodes.values(), ()))
    touched = np.setdiff1d(np.append(touched, beside), named)
    fields = np.abs(np.delete(to_dense(junction.pairing[touched]), named, axis=1))
    is_same = np.isclose(fields[..., None], np.abs(gaps[gaps != 0]), rtol=_SAME_GAP, atol=0).any(axis=(1, 2))
    if is_same.any():
        checks.warn(
            f"{kind}: lead {name!r} touches the sites {touched[is_same].tolist()!r:.60}, which carry its gap but do "
            f"not follow its {kind}. If they are part of it, name them all in Junction(..., electrodes={{{name!r}: "
            f"sites}}). If they are not, give electrodes={{{name!r}: []}}.",
            UserWarning,
        )


def _terms(junction: Junction, terms: Any) -> Iterator[tuple[Control, Any]]:
    """The control and the pulse of each of the argument `terms`."""
    if terms is None:
        return
    if not isinstance(terms, list | tuple) or not all(
        isinstance(term, list | tuple) and len(term) == 2 for term in terms
    ):
        raise TypeError("terms must be a list of pairs, such as [(matrix, pulse)].")
    for k, (matrix, pulse) in enumerate(terms):
        matrix = checks.hermitian(f"terms[{k}]", matrix, junction.sites)
        entries = tuple(listed(matrix))
        yield Control("terms", entries, f"terms[{k}]"), pulse
