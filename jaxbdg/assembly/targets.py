"""The observables as one flat vector: how each is read from the moments, and how the vector is taken apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbdg.arrays import AnyArray
from jaxbdg.assembly.hamiltonian import DrivenHamiltonian, Entry, static_bonds, static_pairs, to_entries
from jaxbdg.drive.controls import Control
from jaxbdg.dynamics.moments import Readout
from jaxbdg.stationary.open_system import States
from jaxbdg.stationary.overlaps import Pieces
from jaxbdg.system import checks
from jaxbdg.system.nambu import Nambu, PeriodicLead


def check_operators(operators: Any, sites: int) -> dict[str, np.ndarray]:
    if operators is None:
        return {}
    if not isinstance(operators, Mapping) or not all(isinstance(name, str) for name in operators):
        raise TypeError("operators must be a dict from names to Hermitian matrices, or to stacks of them.")
    found = {}
    for name, value in operators.items():
        label = f"operators[{name!r}]"
        matrices = checks.numbers(label, value)
        stack = [checks.hermitian(label, one, sites) for one in (matrices if matrices.ndim == 3 else [matrices])]
        found[name] = np.array(stack).reshape(*matrices.shape[:-2], sites, sites)
    return found


class Targets:
    """Amplitudes are counted as the center, the overlaps with the `probed` levels, the contacts and the fields."""

    def __init__(
        self,
        nambu: Nambu,
        controls: tuple[Control, ...],
        driven: DrivenHamiltonian,
        operators: dict[str, np.ndarray],
        probed: States | Pieces | None,
    ) -> None:
        n, spins = nambu.sites, nambu.degeneracy
        self._nambu, self._has_occupations = nambu, probed is not None
        self._probes = 0 if probed is None else len(probed)
        self._levels = len(probed.levels) if isinstance(probed, Pieces) else self._probes
        self._moments: dict[tuple[int, int], int] = {}
        self._entries: list[Entry] = []
        self._scales: list[float] = []
        hoppings: dict[tuple[int, int], list[Entry]] = {}
        for entry in driven.normal:
            if entry.column < entry.row:
                hoppings.setdefault((entry.column, entry.row), []).append(entry)
        self.bonds = tuple(sorted(hoppings))
        added = [tuple(sorted(one.where)) for one in controls if one.kind == "pairing" and nambu.sign > 0]
        self.pairs = tuple(sorted({*static_pairs(nambu), *added}))

        self.currents = np.array([self._add(self._inflow(k, driven), nambu.unit) for k in range(len(nambu.leads))], int)
        self._density = np.array([self._add([Entry(i, i, spins)]) for i in range(n)])
        in_lab = [driven.factor((), driven.potentials(i) + driven.potentials(j)) for i, j in self.pairs]
        self.pairing = np.array([self._add([Entry(i, n + j, 1, k)]) for (i, j), k in zip(self.pairs, in_lab)], int)
        flows = [
            [Entry(*bond, -2j * spins * one.coefficient, *one[3:]) for one in hoppings[bond]] for bond in self.bonds
        ]
        self._bond_currents = np.array([self._add(flow, nambu.unit) for flow in flows], int)
        self._operators = {
            name: np.reshape([self._add_operator(one, driven) for one in stack.reshape(-1, n, n)], stack.shape[:-2])
            for name, stack in operators.items()
        }
        self._occupations = np.array([self._add(self._occupation(k, probed, driven)) for k in range(self._levels)], int)

        # Self-consistent fields see the observables of the undriven junction, and on an electrode they turn with it.
        pairs, bonds, seen_pairing = set(static_pairs(nambu)), set(static_bonds(nambu)), self.pairing.copy()
        for k, (i, j) in enumerate(self.pairs if driven.fields else ()):
            if (own_frame := driven.factor(*driven.pair_phases(i, j)[::-1])) != in_lab[k]:
                seen_pairing[k] = self._add([Entry(i, n + j, 1, own_frame)])
        self.scales = np.array(self._scales)  # in which each error is measured
        self.undriven = np.concatenate([
            self.currents,
            self._density,
            seen_pairing[[pair in pairs for pair in self.pairs]],
            self._bond_currents[[bond in bonds for bond in self.bonds]],
        ])  # fmt: skip

    def _occupation(self, level: int, probed: States | Pieces | None, driven: DrivenHamiltonian) -> list[Entry]:
        """The pieces of a level add up with the cosines of the angles that their leads are off by.

        Those are ±1 when the drive has turned the junction into theirs: a whole turn of a phase flips a tail's sign.
        """
        places = range(2 * self._nambu.sites + level, 2 * self._nambu.sites + self._probes, self._levels)
        if not isinstance(probed, Pieces) or probed.angles is None:
            return [Entry(a, b, 1) for a in places for b in places]
        pieces = list(zip(places, [0, *probed.angles], [[], *map(driven.turning, range(len(probed.angles)))]))
        return [
            Entry(a, b, np.exp(1j * way * (second - first)) / 2, driven.factor(forward, backward) ^ (way < 0))
            for a, first, forward in pieces
            for b, second, backward in pieces
            for way in (1, -1)
        ]

    def _inflow(self, index: int, driven: DrivenHamiltonian) -> list[Entry]:
        """What a lead and its electrode add to the particles on the other sites: 2 Im ψ*_j (H ψ)_j on each."""
        nambu, rate = self._nambu, -2j * self._nambu.degeneracy
        sizes = [len(lead.contact) for lead in nambu.leads]
        contact, count = 2 * nambu.sites + self._probes + sum(sizes[:index]), sum(sizes)
        electrode = nambu.electrodes.get(nambu.lead_names[index], ())
        # A phase can turn a contact at t = 0, where only the center is known. A wide band has no current just then.
        may_jump = driven.acting("phase", (index,)) and isinstance(nambu.leads[index], PeriodicLead)
        if not electrode and not may_jump:
            return [Entry(count + a, a, rate) for a in range(contact, contact + sizes[index] // 2)]
        is_outside = np.isin(np.arange(2 * nambu.sites), np.setdiff1d(np.arange(nambu.sites), electrode))
        entries, contacts = driven.hamiltonian(), driven.contacts()
        leaving = is_outside[entries.row] & np.isin(entries.column % nambu.sites, electrode)
        found = [
            Entry(i, j, rate * value, drive, field)
            for j, i, value, drive, field in zip(*(one[leaving] for one in entries))
        ]
        ports = contacts.row - sum(sizes[:index])
        direct = is_outside[contacts.column] & (ports >= 0) & (ports < sizes[index])
        for a, j, value, drive in zip(ports[direct], *(one[direct] for one in contacts[1:4])):
            found.append(Entry(count + contact + a, j, rate * np.conj(value), drive ^ 1))
        return found

    def _add(self, summands: list[Entry], scale: float = 1.0) -> int:
        """A new observable Σ coefficient · factors · C[row, column]."""
        for entry in summands:
            moment = self._moments.setdefault((entry.row, entry.column), len(self._moments))
            self._entries.append(entry._replace(row=len(self._scales), column=moment))
        self._scales.append(scale)
        return len(self._scales) - 1

    def _add_operator(self, matrix: np.ndarray, driven: DrivenHamiltonian) -> int:
        summands = [
            Entry(
                j, i, self._nambu.degeneracy * matrix[i, j], driven.factor(driven.potentials(i), driven.potentials(j))
            )
            for i, j in np.argwhere(matrix).tolist()
        ]
        return self._add(summands, np.abs(matrix).max() or 1.0)

    def readout(self, place: np.ndarray) -> tuple[Readout, np.ndarray]:
        """For amplitudes that are stored at `place`. Also returns the moments' constant, from completeness."""
        nambu, first = self._nambu, 2 * self._nambu.sites
        probes = first + np.arange(self._probes).reshape(-1, self._levels or 1)
        partner = [np.roll(np.arange(first), nambu.sites), probes[:, ::-1].ravel()]
        signs = [np.repeat([nambu.sign, 1], nambu.sites), np.ones(self._probes)]
        start = first + self._probes
        for flip in (1, -1):  # the contacts, then the fields
            for size in (len(lead.contact) for lead in nambu.leads):
                partner.append(start + np.roll(np.arange(size), size // 2))
                signs.append(flip * np.repeat([nambu.sign, 1], size // 2))
                start += size
        mirror, sign = np.concatenate(partner), np.concatenate(signs)
        i, j = np.array(list(self._moments)).T
        left, right = place[np.stack([i, mirror[j]])], place[np.stack([j, mirror[i]])]
        constant = (i == j) / np.where(np.isin(i, probes), 2 * len(probes), 2)  # the pieces of a level share theirs
        return Readout(left, right, sign[i] * sign[j], to_entries(self._entries), len(self.scales)), constant

    def unpack(self, values: AnyArray) -> dict[str, Any]:
        """The arguments of `Observables`."""
        return {
            "current": {name: values[..., k].real for name, k in zip(self._nambu.lead_names, self.currents)},
            "density": values[..., self._density].real,
            "pairing": values[..., self.pairing],
            "bond_currents": values[..., self._bond_currents].real,
            "operators": {name: values[..., k].real for name, k in self._operators.items()},
            "occupations": values[..., self._occupations].real if self._has_occupations else None,
            "pairs": self.pairs,
            "bonds": self.bonds,
        }

    def distance(self, difference: AnyArray) -> AnyArray:
        """The largest scaled size in (..., 2, observables) of the total, the bound part and what is left."""
        is_complex = np.isin(np.arange(len(self.scales)), self.pairing)
        parts = np.array([[1, 0], [0, 1], [1, -1]]) @ difference
        shape = (1,) * (parts.ndim - 1) + (-1,)
        sizes = abs(parts.real + 1j * is_complex.reshape(shape) * parts.imag) / self.scales.reshape(shape)
        return sizes.max(axis=(-2, -1))
