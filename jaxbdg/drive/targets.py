"""The observables as one flat vector: how each is read from the moments, and how the vector is taken apart.

With the moments C[i, j] = Σ f z_i conj(z_j) of the amplitudes z, n sites, and g fermions to an orbital,

    density_i = g C[i, i],      pairing_ij = C[i, n + j],      the current from i to j = 2g Im K_ji C[i, j],

and a lead's current is 2g Im C[field, contact], summed over its electron ports. The run is in a gauge without gates and
biases, so a term that they turn carries their factor.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, SameArray
from jaxbdg._util.sparse import Matrix, is_sparse, listed
from jaxbdg.drive.controls import Control
from jaxbdg.drive.entries import conjugated
from jaxbdg.drive.hamiltonian import DrivenHamiltonian, Entry, static_bonds, static_pairs, to_entries
from jaxbdg.drive.moments import Readout
from jaxbdg.system.nambu import Nambu, PeriodicLead
from jaxbdg.system.observables import Pairs, only_observed


def check_operators(operators: Any, sites: int) -> dict[str, Any]:
    """The argument `operators` as {name: a Hermitian matrix, or a list of them}. Large sparse ones stay sparse."""
    if operators is None:
        return {}
    if not isinstance(operators, Mapping) or not all(isinstance(name, str) for name in operators):
        raise TypeError("operators must be a dict from names to Hermitian matrices, or to stacks of them.")
    checked = {}
    for name, value in operators.items():
        label = f"operators[{name!r}]"
        is_stack = isinstance(value, list | tuple) and any(map(is_sparse, value))
        if not is_stack and not is_sparse(value):
            value = checks.numbers(label, value)
            is_stack = value.ndim == 3
        stack = [checks.hermitian(label, matrix, sites) for matrix in (value if is_stack else [value])]
        checked[name] = stack if is_stack else stack[0]
    return checked


def check_observed(observe: Any, leads: Sequence[str], operators: Mapping[str, Any] | None) -> tuple[str, ...] | None:
    """The argument `observe` as a tuple of the names of leads and operators."""
    if observe is None:
        return None
    known = [*leads, *(operators if isinstance(operators, Mapping) else ())]
    names = (observe,) if isinstance(observe, str) else tuple(observe) if isinstance(observe, Iterable) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"observe must list the names of leads or operators, such as {known[:1]}, got {observe!r:.80}.")
    for name in names:
        if name not in known:
            raise ValueError(
                f"observe: {name!r} is no lead and no operator. Choose from {known}. For a density or the current "
                "through a bond, give its matrix in operators."
            )
    return tuple(dict.fromkeys(names))


class Followed(NamedTuple):
    """The levels whose occupations are observed."""

    levels: int
    probes: int  # their overlaps: one for each level, or one for each of its pieces in the center and the leads
    angles: Sequence[float] | None  # by which the contacts must turn, if they are the levels of another junction
    coherent: tuple[int, ...] = ()  # levels among which the whole matrix <d†_m d_n> is observed


class Targets:
    """The list of observables of one junction under one drive.

    Amplitudes are counted as the center, the overlaps with the `followed` levels, the contacts and the fields.

    Attributes:
        currents, pairing: the places of these observables in the vector.
        current_of: that of each current, by the name of its lead.
        voltage_of, flux_of: those of each circuit's voltage and its integral, by the name of its lead.
        missed: with circuits, that of the charge by which the steps have missed their equations.
        undriven: the places of those that an interaction sees.
        turning: those that depend on the leads' phases even if all states follow them: pair amplitudes and levels.
        scales: the unit in which the error of each observable is measured.
        pairs, bonds: as in `Observables`.
        observed: the names of the only leads and operators that are wanted, or None.
    """

    def __init__(
        self,
        nambu: Nambu,
        controls: tuple[Control, ...],
        driven: DrivenHamiltonian,
        operators: dict[str, Any],
        followed: Followed | None,
        like: "Targets | None" = None,
        observed: tuple[str, ...] | None = None,
    ) -> None:
        """The pairs and bonds are those of `like`, if it is given. A pattern of possible entries would have more.

        If some names are `observed`, the vector holds only those currents and operators, and what feedback needs.
        """
        spins, is_whole = nambu.degeneracy, observed is None or bool(driven.mean_fields)
        self._nambu, self._has_occupations, self.observed = nambu, followed is not None, observed
        self._levels, self._probes, angles, coherent = followed or (0, 0, None, ())
        self._moments: dict[tuple[int, int], int] = {}
        self._entries: list[Entry] = []
        self._scales: list[float] = []
        hoppings: dict[tuple[int, int], list[Entry]] = {}
        for entry in driven.normal if is_whole else ():
            if entry.column < entry.row:
                hoppings.setdefault((entry.column, entry.row), []).append(entry)
        self.bonds: Pairs = like.bonds if like else tuple(sorted(hoppings))
        added = [tuple(sorted(control.where)) for control in controls if control.kind == "pairing" and nambu.sign > 0]
        self.pairs: Pairs = like.pairs if like else tuple(sorted({*static_pairs(nambu), *added})) if is_whole else ()

        n, in_circuits = nambu.sites, [nambu.lead_names[k] for k in driven.in_circuits]
        leads = [
            k for k, name in enumerate(nambu.lead_names) if is_whole or self._is_wanted(name) or name in in_circuits
        ]
        self.current_of = {nambu.lead_names[k]: self._add(self._inflow(k, driven), nambu.unit) for k in leads}
        self.currents = np.array(list(self.current_of.values()), int)
        self._density = np.array([self._add([Entry(i, i, spins)]) for i in range(n * is_whole)], int)
        in_lab = [driven.factor((), driven.potentials(i) + driven.potentials(j)) for i, j in self.pairs]
        self.pairing = np.array([self._add([Entry(i, n + j, 1, k)]) for (i, j), k in zip(self.pairs, in_lab)], int)
        flows = [
            [Entry(*bond, -2j * spins * hopping.coefficient, *hopping[3:]) for hopping in hoppings[bond]]
            for bond in self.bonds
        ]
        self._bond_currents = np.array([self._add(flow, nambu.unit) for flow in flows], int)
        self._operators = {
            name: np.array([self._add_operator(matrix, driven) for matrix in given], int)
            if isinstance(given, list)
            else np.array(self._add_operator(given, driven))
            for name, given in operators.items()
            if self._is_wanted(name)
        }
        self._occupations = np.array([self._add(self._moment(k, k, angles, driven)) for k in range(self._levels)], int)
        among = [self._moment(first, second, angles, driven) for first in coherent for second in coherent]
        parts = [
            [term._replace(coefficient=part * term.coefficient) for term in own] for own in among for part in (1, -1j)
        ]
        self._coherences = np.array(list(map(self._add, parts)), int).reshape(len(coherent), len(coherent), 2)
        self.voltage_of = {name: self._add([], nambu.unit) for name in in_circuits}
        self.flux_of = {name: self._add([], np.inf) for name in in_circuits}  # the tolerance does not cover it
        self.missed = [self._add([])] if in_circuits else []

        # Self-consistent fields see the observables of the undriven junction, and on an electrode they turn with it.
        pairs, bonds = (set(static(nambu) if is_whole else ()) for static in (static_pairs, static_bonds))
        seen_pairing = self.pairing.copy()
        for k, (i, j) in enumerate(self.pairs if driven.mean_fields else ()):
            if (own_frame := driven.factor(*driven.pair_phases(i, j)[::-1])) != in_lab[k]:
                seen_pairing[k] = self._add([Entry(i, n + j, 1, own_frame)])
        self.scales = np.array(self._scales)  # in which each error is measured
        self.turning = np.concatenate([self.pairing, seen_pairing, self._occupations, self._coherences.ravel()])
        self.undriven = np.concatenate([
            self.currents,
            self._density,
            seen_pairing[[pair in pairs for pair in self.pairs]],
            self._bond_currents[[bond in bonds for bond in self.bonds]],
        ])  # fmt: skip

    def _is_wanted(self, name: str) -> bool:
        """Whether the user gets the current of the lead, or the operator, of this name."""
        return self.observed is None or name in self.observed

    def _moment(self, level: int, other: int, angles: Sequence[float] | None, driven: DrivenHamiltonian) -> list[Entry]:
        """The terms of <d†_other d_level>, the occupation if both are one. Each has the sum of its pieces' overlaps.

        For another junction's level, the pieces add up with the cosines of the angles that their leads are off by.
        Those are ±1 when the drive has turned the junction into that one: a whole turn of a phase flips the sign of a
        tail.
        """
        places = range(2 * self._nambu.sites + level, 2 * self._nambu.sites + self._probes, self._levels)
        if angles is None:
            return [Entry(a, b + other - level, 1) for a in places for b in places]
        pieces = list(zip(places, [0, *angles], [[], *map(driven.turning, range(len(angles)))]))
        return [
            Entry(
                a,
                b + other - level,
                np.exp(1j * way * (second - first)) / 2,
                conjugated(driven.factor(forward, backward), way < 0),
            )
            for a, first, forward in pieces
            for b, second, backward in pieces
            for way in (1, -1)
        ]

    def _inflow(self, index: int, driven: DrivenHamiltonian) -> list[Entry]:
        """The particles that leave a lead and its electrode: for the other sites, and for the other leads.

        A hopping from i adds 2 Im ψ*_j H_ji ψ_i to site j. What passes between two terminals counts for both with
        opposite signs, so all currents add up to what the sites outside the electrodes gain. Pairing between two
        electrodes turns with both condensates, and so moves nothing from one to the other.
        """
        nambu, sites = self._nambu, self._nambu.sites
        is_own = np.isin(np.arange(sites), nambu.electrodes.get(nambu.lead_names[index], ()))
        terms = self._from_lead(index, ~is_own, driven)
        if not is_own.any():
            return terms
        for other in range(len(nambu.leads)):
            if other != index:
                terms += [
                    term._replace(coefficient=-term.coefficient) for term in self._from_lead(other, is_own, driven)
                ]
        entries, is_named = driven.hamiltonian(), np.isin(np.arange(sites), sum(nambu.electrodes.values(), ()))
        leaving = (entries.row < sites) & ~is_own[entries.row % sites] & is_own[entries.column % sites]
        leaving &= (entries.column < sites) | ~is_named[entries.row % sites]
        return terms + [
            Entry(i, j, -2j * nambu.degeneracy * value, drive, mean_field)
            for j, i, value, drive, mean_field in zip(*(array[leaving] for array in entries))
        ]

    def _from_lead(self, index: int, is_counted: Bool[np.ndarray, " n"], driven: DrivenHamiltonian) -> list[Entry]:
        """What the field y of one lead adds to the counted sites j through its contact V: Σ 2 Im ψ*_j (V† y)_j."""
        nambu, lead, rate = self._nambu, self._nambu.leads[index], -2j * self._nambu.degeneracy
        sizes = [len(each.contact) for each in nambu.leads]
        first_port = sum(sizes[:index])
        first_contact = 2 * nambu.sites + self._probes + first_port
        first_field = first_contact + sum(sizes)
        touches = lead.contact[: sizes[index] // 2, : nambu.sites] != 0  # (electron ports, sites)
        is_reached, is_split = touches[:, is_counted].any(axis=1), touches[:, ~is_counted].any(axis=1)
        # The contact amplitudes V ψ give the same with fewer moments. But a phase can turn V at t = 0, where only ψ
        # is known. A wide band has no current just then.
        may_jump = driven.has_phase and isinstance(lead, PeriodicLead)
        if not may_jump and not (is_reached & is_split).any():
            reached = np.flatnonzero(is_reached).tolist()
            return [Entry(first_field + port, first_contact + port, rate) for port in reached]
        contacts = driven.contacts()
        ports = contacts.row - first_port
        is_direct = np.isin(contacts.column, np.flatnonzero(is_counted)) & (ports >= 0) & (ports < sizes[index])
        return [
            Entry(first_field + port, site, rate * np.conj(value), conjugated(drive), conjugated(number, number > 0))
            for port, site, value, drive, number in zip(ports[is_direct], *(array[is_direct] for array in contacts[1:]))
        ]

    def _add(self, summands: list[Entry], scale: float = 1.0) -> int:
        """Adds the observable Σ coefficient · factors · C[row, column], and returns its place in the vector."""
        for entry in summands:
            moment = self._moments.setdefault((entry.row, entry.column), len(self._moments))
            self._entries.append(entry._replace(row=len(self._scales), column=moment))
        self._scales.append(scale)
        return len(self._scales) - 1

    def _add_operator(self, matrix: Matrix, driven: DrivenHamiltonian) -> int:
        """Adds g Σ matrix[i, j] <c†_i c_j>, whose error is measured against the largest entry of the matrix."""
        summands = [
            Entry(j, i, self._nambu.degeneracy * value, driven.factor(driven.potentials(i), driven.potentials(j)))
            for i, j, value in listed(matrix)
        ]
        return self._add(summands, abs(matrix).max() or 1.0)

    def readout(self, place: Int[np.ndarray, " amplitudes"]) -> tuple[Readout, np.ndarray]:
        """The readout for amplitudes that are stored at `place`, and what completeness adds to each of its moments.

        It holds for each pair (i, j) the pair whose moment a row's particle-hole partner has there, with its sign.
        """
        nambu, first = self._nambu, 2 * self._nambu.sites
        probes = first + np.arange(self._probes).reshape(-1, self._levels or 1)
        partner = [np.roll(np.arange(first), nambu.sites), probes[:, ::-1].ravel()]
        is_lower = probes < probes[:, ::-1]  # an upper level is the partner of a lower one, as a hole is an electron's
        signs = [np.repeat([nambu.sign, 1], nambu.sites), np.where(is_lower, nambu.sign, 1).ravel()]
        start = first + self._probes
        for flip in (1, -1):  # the contacts, then the fields
            for size in (len(lead.contact) for lead in nambu.leads):
                partner.append(start + np.roll(np.arange(size), size // 2))
                signs.append(flip * np.repeat([nambu.sign, 1], size // 2))
                start += size
        mirror, sign = np.concatenate(partner), np.concatenate(signs)
        i, j = np.array(list(self._moments), int).reshape(-1, 2).T
        left, right = place[np.stack([i, mirror[j]])], place[np.stack([j, mirror[i]])]
        constant = (i == j) / np.where(np.isin(i, probes), 2 * len(probes), 2)  # the pieces of a level share theirs
        return Readout(left, right, sign[i] * sign[j], to_entries(self._entries), len(self.scales)), constant

    def unpack(self, values: Complex[AnyArray, "... observables"]) -> dict[str, Any]:
        """The vector taken apart into the arguments of `Observables`."""
        current = {name: values[..., k].real for name, k in self.current_of.items() if self._is_wanted(name)}
        operators = {name: values[..., k].real for name, k in self._operators.items()}
        if self.observed is not None:
            return only_observed(current, operators)
        return {
            "current": current,
            "density": values[..., self._density].real,
            "pairing": values[..., self.pairing],
            "bond_currents": values[..., self._bond_currents].real,
            "operators": operators,
            "occupations": values[..., self._occupations].real if self._has_occupations else None,
            "pairs": self.pairs,
            "bonds": self.bonds,
        }

    def coherences(self, values: Complex[AnyArray, "... observables"]) -> Complex[AnyArray, "... levels levels"]:
        """The matrix <d†_m d_n> among the `coherent` levels, with n along its rows."""
        return values[..., self._coherences].real @ np.array([1, 1j])

    def distance(self, difference: Complex[SameArray, "*batch _ observables"]) -> Float[SameArray, "*batch"]:
        """The size of a difference as the tolerance measures it: the largest over all observables, each in its scale.

        That is over the total, the bound share, and the continuum's share, which is what is left. Of those that are
        `observed`, only the total counts, and the bound share need not follow it.
        """
        places, scales = np.arange(len(self.scales)), self.scales
        if self.observed is None:
            shares = np.array([[1, 0], [0, 1], [1, -1]]) @ difference
        else:
            currents = [k for name, k in self.current_of.items() if self._is_wanted(name)]
            of_circuits = [*self.voltage_of.values(), *self.missed]
            is_wanted = np.isin(
                places, np.concatenate([currents, of_circuits, *map(np.ravel, self._operators.values())])
            )
            shares, scales = difference[..., :1, :], np.where(is_wanted, scales, np.inf)
        shape = (1,) * (shares.ndim - 1) + (-1,)
        sizes = abs(shares.real + 1j * np.isin(places, self.pairing).reshape(shape) * shares.imag)
        return (sizes / scales.reshape(shape)).max(axis=(-2, -1), initial=0)
