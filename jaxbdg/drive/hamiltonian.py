"""The driven Hamiltonian and contacts as lists of entries, each a constant times one factor of the drive's table.

Biases and gates are gauged away. With θ_i the integral of the gate on site i and φ that of a lead's bias, K_ij gains
exp(i θ_i - i θ_j), Δ_ij gains exp(i θ_i + i θ_j), and the contact to site j gains exp(i φ - i θ_j).

An electrode's θ includes the φ of its lead, and its pairing turns with that lead's condensate. A drive of
the lead's phase adds minus half its value to φ. A circuit adds its flux, which is known only within each step.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbdg._util.arrays import round_up
from jaxbdg._util.sparse import Matrix, listed, nonzeros, pattern
from jaxbdg.drive.circuit import SOURCE
from jaxbdg.drive.controls import Control
from jaxbdg.drive.entries import Entries, Factors, conjugated
from jaxbdg.drive.table import Columns
from jaxbdg.system.nambu import Nambu, WideLead
from jaxbdg.system.observables import Pairs


class Entry(NamedTuple):
    """One of `Entries`. The index 0 names the factor 1."""

    row: int
    column: int
    coefficient: complex
    drive: int = 0
    mean_field: int = 0


def to_entries(entries: list[Entry]) -> Entries:
    """A list of entries as arrays."""
    kinds = (np.int32, np.int32, complex, np.int32, np.int32)
    return Entries(*(np.array([entry[k] for entry in entries], kind) for k, kind in enumerate(kinds)))


def static_bonds(nambu: Nambu) -> Pairs:
    """The (i, j) with i < j that a hopping joins at rest."""
    return _upper(nambu.sparse[: nambu.sites, : nambu.sites])


def static_pairs(nambu: Nambu) -> Pairs:
    """The (i, j) whose pair amplitude is reported.

    In the singlet form those are the sites. In the general form they are the orbitals that are joined, share a lead, or
    may be the two spins of one site.
    """
    n = nambu.sites
    if nambu.sign < 0:
        return tuple((i, i) for i in range(n))
    rows, columns, _ = nonzeros(nambu.sparse[:n])
    joined: list[Any] = [(rows, columns % n), (np.arange(0, n - 1, 2), np.arange(1, n, 2))]
    for lead in nambu.leads:
        for ports in lead.joined_ports if isinstance(lead, WideLead) and lead.gap else [slice(None)]:
            touched = np.flatnonzero(lead.contact[ports, :n].any(axis=0))
            joined.append(np.meshgrid(touched, touched))
    return _upper(pattern(n, joined))


def _upper(matrix: Matrix) -> Pairs:
    """The places above the diagonal at which a matrix has entries."""
    return tuple((i, j) for i, j, _ in listed(matrix) if i < j)


class DrivenHamiltonian:
    """Writes down H(t) and V(t) for given controls, and keeps the list of the factors that their entries refer to.

    A factor is one pulse, or 1, times exp(i Σ winding · angle). Whoever needs one asks `factor` for its index.
    `columns` gives the recipes of all that have been asked for, so it must be called last.

    With `interacting`, the mean fields follow a leading 1 in this order: potentials, pairing fields, Peierls factors.
    With `varied`, `nambu` is only a pattern of ones, and the numbers of the junction take the place of the mean fields:
    a leading 1, the electrons' rows of H, and all rows of the contacts.
    """

    def __init__(self, nambu: Nambu, controls: tuple[Control, ...], interacting: bool, varied: bool = False) -> None:
        self._nambu, self._controls, self._is_varied = nambu, controls, varied
        self.has_phase = any(control.kind == "phase" for control in controls)
        self._columns: dict[tuple[int, tuple[tuple[int, int], ...]], int] = {(-1, ()): 0}
        self._acting: dict[tuple[str, object], list[int]] = {}
        for k, control in enumerate(controls):
            for place in control.where if control.is_potential else [control.where]:
                self._acting.setdefault((control.kind, place), []).append(k)
        self._biases = {
            site: self.turning(nambu.lead_names.index(lead))
            for lead, sites in nambu.electrodes.items()
            for site in sites
        }

        n, (pairs, bonds) = nambu.sites, (static_pairs(nambu), static_bonds(nambu)) if interacting else ((), ())
        self.mean_fields = 1 + n + len(pairs) + len(bonds) if interacting else 0
        self.normal: list[Entry] = []  # the block K
        self._anomalous: list[Entry] = []  # the block Δ
        peierls = {bond: 2 * k for k, bond in enumerate(bonds, 1 + n + len(pairs))}
        peierls |= {(j, i): conjugated(mean_field) for (i, j), mean_field in peierls.items()}
        for i, j, value in listed(nambu.sparse[:n, :n]):
            forward, backward = self.acting("peierls", (i, j)), self.acting("peierls", (j, i))
            drive = self.factor(self.potentials(i) + forward, self.potentials(j) + backward)
            self.normal.append(Entry(i, j, value, drive, peierls.get((i, j), self._number(i, j))))
        for i, j, value in listed(nambu.sparse[:n, n:]):
            if i <= j:
                self._add_pairing(i, j, value, mean_field=self._number(i, n + j))
        for k, control in enumerate(controls):
            if control.kind == "pairing":
                self._add_pairing(control.where[0], control.where[1], 1, amplitude=k)
            if control.kind == "terms":
                self.normal += [
                    Entry(i, j, c, self.factor(self.potentials(i), self.potentials(j), k)) for i, j, c in control.where
                ]
        if interacting:
            self.normal += [Entry(i, i, 1, 0, 2 * (1 + i)) for i in range(n)]
            for k, (i, j) in enumerate(pairs, 1 + n):
                self._add_pairing(i, j, 1, mean_field=2 * k)

    def _number(self, row: int, column: int) -> int:
        """The index of one number of a varied junction, and otherwise that of the factor 1."""
        return 2 * (1 + row * 2 * self._nambu.sites + column) if self._is_varied else 0

    def acting(self, kind: str, place: object) -> list[int]:
        """The numbers of the controls of one kind on one place."""
        return self._acting.get((kind, place), [])

    def turning(self, lead: int) -> list[int]:
        """The controls that turn a lead: its bias, its phase, and the source that stands for its circuit."""
        return self.acting("bias", lead) + self.acting("phase", (lead,)) + self.acting(SOURCE, (lead,))

    @property
    def in_circuits(self) -> list[int]:
        """The leads that have a circuit."""
        return [lead for lead in range(len(self._nambu.leads)) if self.acting(SOURCE, (lead,))]

    def gates(self, site: int) -> list[int]:
        """The gates on a site."""
        return self.acting("gate", site)

    def potentials(self, site: int) -> list[int]:
        """The controls that make up θ of a site: its gates, and those that turn the lead that it belongs to."""
        return self.gates(site) + self._biases.get(site, [])

    def pair_phases(self, i: int, j: int) -> tuple[list[int], list[int]]:
        """The controls that turn Δ_ij forward and backward. Within electrodes, the condensate undoes the bias."""
        alone = [
            self._biases[site] for site, other in ((i, j), (j, i)) if site in self._biases and other not in self._biases
        ]
        return self.gates(i) + self.gates(j), sum(alone, [])

    def factor(self, forward: Iterable[int] = (), backward: Iterable[int] = (), amplitude: int = -1) -> int:
        """The index of the pulse `amplitude` times the phases of the controls `forward`, less those of `backward`."""
        windings = Counter(forward)
        windings.subtract(backward)
        turns = sorted(pair for pair in windings.items() if pair[1])
        conjugate = amplitude < 0 and bool(turns) and turns[0][1] < 0
        key = amplitude, tuple((control, -count if conjugate else count) for control, count in turns)
        return 2 * self._columns.setdefault(key, len(self._columns)) + conjugate

    def _add_pairing(self, i: int, j: int, value: complex, amplitude: int = -1, mean_field: int = 0) -> None:
        """Adds Δ_ij, and the Δ_ji that Fermi statistics asks for."""
        drive = self.factor(*self.pair_phases(i, j), amplitude)
        self._anomalous.append(Entry(i, j, value, drive, mean_field))
        if i != j:
            self._anomalous.append(Entry(j, i, -self._nambu.sign * value, drive, mean_field))

    def hamiltonian(self) -> Entries:
        """The center's Nambu matrix H(t), whose hole blocks take the conjugate factors."""
        n, entries = self._nambu.sites, []
        for i, j, value, drive, mean_field in self.normal:
            entries += [
                Entry(i, j, value, drive, mean_field),
                Entry(n + i, n + j, -np.conj(value), conjugated(drive), conjugated(mean_field)),
            ]
        for i, j, value, drive, mean_field in self._anomalous:
            mirrored = Entry(n + i, j, -self._nambu.sign * np.conj(value), conjugated(drive), conjugated(mean_field))
            entries += [Entry(i, n + j, value, drive, mean_field), mirrored]
        return to_entries(entries)

    def contacts(self) -> Entries:
        """The contacts V(t) of all leads, from the Nambu orbitals of the center to the ports."""
        entries, first_port = [], 0
        for index, lead in enumerate(self._nambu.leads):
            for port, orbital in np.argwhere(lead.contact).tolist():
                is_hole, site = divmod(orbital, self._nambu.sites)
                # Electrons gain exp(iφ - iθ_site), and holes its conjugate.
                phase = conjugated(self.factor(self.turning(index), self.potentials(site)), bool(is_hole))
                number = self._number(self._nambu.sites + first_port + port, orbital)
                entries.append(Entry(first_port + port, orbital, lead.contact[port, orbital], phase, number))
            first_port += len(lead.contact)
        return to_entries(entries)

    def at_rest(self) -> Factors:
        """The factors before t = 0. The mean fields at rest are part of the Hamiltonian, so their change is none."""
        if not self.mean_fields:
            return Factors(self.columns().at_rest)
        bonds = len(static_bonds(self._nambu))
        mean_fields = np.concatenate([[1], np.zeros(self.mean_fields - 1 - bonds), np.ones(bonds)]) + 0j
        return Factors(self.columns().at_rest, mean_fields)

    def turns(self, multiple: int = 4) -> Float[np.ndarray, "controls columns"]:
        """How often each control turns each factor that has been asked for, padded as the `columns` are."""
        counts = np.zeros((len(self._controls), round_up(len(self._columns), multiple)))
        for (_, turns), column in self._columns.items():
            for control, count in turns:
                counts[control, column] = count
        return counts

    def columns(self, multiple: int = 4) -> Columns:
        """The recipes of the factors that have been asked for. Padding lets similar drives share a compilation."""
        windings = self.turns(multiple) * np.array([control.winding for control in self._controls])[:, None]
        amplitude = np.full(windings.shape[1], -1)
        amplitude[: len(self._columns)] = [pulse for pulse, _ in self._columns]
        return Columns(windings, amplitude, np.array([control.is_potential for control in self._controls], bool))
