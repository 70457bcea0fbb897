"""The engine for one junction and one set of driven places, and its rows for a given mesh and time step."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from jaxbdg.arrays import dagger, round_up
from jaxbdg.assembly.hamiltonian import DrivenHamiltonian
from jaxbdg.assembly.kernel import Kernel
from jaxbdg.assembly.targets import Targets
from jaxbdg.drive.controls import Control
from jaxbdg.dynamics.cayley import Center, Probes
from jaxbdg.dynamics.engine import Engine, Stepping
from jaxbdg.dynamics.entries import Entries, Factors
from jaxbdg.dynamics.rows import Seeds
from jaxbdg.stationary.damped import Excess
from jaxbdg.stationary.ensemble import Ensemble
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.stationary.overlaps import Pieces
from jaxbdg.system.nambu import band_order

LARGEST_DENSE = 160  # Nambu orbitals: beyond this, banded solves on the rows beat the dense matrix of a block
_SLAB_SIZE = 12  # the least. Larger slabs mean fewer and fuller matrix products.
_NARROW = 4  # a band pays if the center is more than so many times as wide
_FEW = 4  # correcting an inverse pays if the center has so many times the orbitals that change
_MOMENTS_AT_ONCE = 2**19  # times rows, on the host


class Layout:
    pieces: Pieces | None = None

    def __init__(
        self,
        system: OpenSystem,
        controls: tuple[Control, ...],
        operators: dict[str, np.ndarray],
        probed: States | Pieces | None = None,
        feedback: Any = None,
        keeps_dense: bool = False,
    ) -> None:
        self.system, self.levels = system, 0 if probed is None else len(probed)
        self.pieces = probed if isinstance(probed, Pieces) else None
        nambu, contacts = system.nambu, len(system.contacts)
        self.driven = driven = DrivenHamiltonian(nambu, controls, feedback is not None)
        self.targets = Targets(nambu, controls, driven, operators, probed)
        hamiltonian, contact = driven.hamiltonian(), driven.contacts()
        gauge = np.array([driven.factor((), driven.gates(i)) for i in range(nambu.sites)] if self.levels else [], int)
        self.columns = driven.columns()
        self.at_rest = Factors(self.columns.at_rest, feedback and feedback.at_rest(driven.fields))

        is_dense = keeps_dense or system.center <= LARGEST_DENSE
        center = self._center(hamiltonian, contact, is_dense)
        if probed is not None and self.levels:
            probes = self._probes(probed, self._placed(np.concatenate([gauge, gauge ^ 1])))
            center = replace(center, probes=probes, has_damped_probes=nambu.is_broadened)
        readout, self._constant = self.targets.readout(
            np.concatenate([self.place, self.size + np.arange(self.levels + 2 * contacts)])
        )
        feedback = feedback and eqx.tree_at(lambda one: one.seen, feedback, self.targets.undriven)
        self.engine = Engine(center, readout, feedback, self.at_rest.fields, is_dense)

    def _probes(self, probed: States | Pieces, gauge: np.ndarray) -> Probes:
        if isinstance(probed, States):
            bras = self._placed(probed.amplitudes[:, : self.system.center].conj().T).T
            return Probes(probed.energies, bras, self.system.full_fields(probed).conj(), self.at_rest, gauge)
        bras = self._placed(probed.bras.T).T
        reference = np.hstack([probed.energies[:, None] * bras, probed.contacts])
        return Probes(probed.energies, bras, probed.fields, self.at_rest, gauge, reference)

    def _center(self, hamiltonian: Entries, contact: Entries, is_dense: bool) -> Center:
        """Also settles where each orbital is stored."""
        touched, touch = np.unique(contact.column, return_inverse=True)
        self.place, slabs, slab_size, width = self._arrange(hamiltonian.row, hamiltonian.column, is_dense)
        self.size = slabs * slab_size
        hamiltonian = hamiltonian._replace(row=self.place[hamiltonian.row], column=self.place[hamiltonian.column])
        varying = self._varying(hamiltonian, contact)
        few = varying if is_dense and 0 < _FEW * len(varying) <= self.size else None
        contact, ports = contact._replace(column=touch), len(self.system.contacts)
        return Center(hamiltonian, contact, self.place[touched], None, few, slabs, slab_size, width, ports)

    def _arrange(self, rows: np.ndarray, columns: np.ndarray, is_dense: bool) -> tuple[np.ndarray, int, int, int]:
        """Where each orbital is stored, and the number, size and reach of the slabs of the solve."""
        size = self.system.center
        if not is_dense:
            pattern = self.system.pattern[:size, :size].copy()
            pattern[rows, columns] = True
            order, width = band_order(pattern)
            if _NARROW * width < size:
                slab = max(_SLAB_SIZE, width)
                return np.argsort(order), round_up(size, slab) // slab, slab, max(width, 1)
        return np.arange(size), 1, size, 0

    def _varying(self, hamiltonian: Entries, contact: Entries) -> np.ndarray:
        """The orbitals among which the matrix of a step changes. A lead joins all those that it touches."""
        varying = [hamiltonian.row[hamiltonian.drive > 1]]
        for ports in self.system.ports:
            is_own = (contact.row >= ports.start) & (contact.row < ports.stop)
            varying.append(contact.column[is_own & (contact.drive[is_own] > 1).any()])
        return np.unique(np.concatenate(varying))

    def _placed(self, values: np.ndarray) -> np.ndarray:
        stored = np.zeros((self.size, *values.shape[1:]), values.dtype)
        stored[self.place] = values
        return stored

    def amplitudes(self, ensemble: Ensemble, rows: slice) -> np.ndarray:
        """The stationary states in the order of `Midpoint.amplitudes`, one a column."""
        states, system = ensemble.states[rows], self.system
        indices = np.arange(len(ensemble.states))[rows]
        overlaps = (np.arange(self.levels)[:, None] == indices) & (indices < len(ensemble.share))
        if self.pieces is not None and len(states):
            overlaps = self.pieces.of(states)
        center = self._placed(states.amplitudes[:, : system.center].T)
        return np.vstack([center, overlaps, system.contacts @ states.amplitudes.T, system.full_fields(states).T])

    def moments(self, ensemble: Ensemble, half_step: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The total and bound moments at rest, and by how much they exceed the plain sums over midpoints.

        A stationary midpoint is shorter than its state by 1 / (1 + iδE). Adding the loss keeps equilibrium exact.
        """
        energies, bound, readout = ensemble.states.energies, len(ensemble.share), self.engine.readout
        factors = np.ones(len(energies)), 1 - 1 / (1 + (half_step * energies) ** 2)
        found = np.zeros((2, 2, len(self._constant)), complex)
        found[:, 0] = self._constant
        batch = max(bound, 1, _MOMENTS_AT_ONCE // len(self._constant))
        for start in range(0, len(energies), batch):
            rows = slice(start, start + batch)
            amplitudes = self.amplitudes(ensemble, rows)
            for sums, factor in zip(found, factors):
                sums[0] += readout.plain_sum(amplitudes, np.outer([0.5, -0.5], (ensemble.weights * factor)[rows]))
                if not start:
                    sums[1] = readout.plain_sum(amplitudes[:, :bound], ensemble.filling * factor[:bound])
        return found[0], found[1]

    def thermal_moments(self, bound: Ensemble, correlation: np.ndarray) -> np.ndarray:
        """The total and bound moments at rest, from the continuum's correlation on the center and the fields."""
        found = self.moments(bound)[0]
        found[0] += self.engine.readout.of_gram(dagger(self._completed(dagger(self._completed(correlation)))))
        return found

    def excess_moments(self, excess: Excess) -> np.ndarray:
        """What it adds to those."""
        amplitudes = self._completed(np.hstack(excess[:3]).T)
        return np.outer([1, 0], self.engine.readout.of_gram(amplitudes * excess.weights @ dagger(amplitudes)))

    def _completed(self, columns: np.ndarray) -> np.ndarray:
        """All amplitudes, from the center and the fields. Between them stand the overlaps, if they are not 0."""
        system = self.system
        center, overlaps, fields = np.split(columns, [system.center, len(columns) - len(system.contacts)])
        overlaps = np.pad(overlaps, [(0, self.levels - len(overlaps)), (0, 0)])
        return np.vstack([self._placed(center), overlaps, system.contacts[:, : system.center] @ center, fields])

    def stepping(
        self, ensemble: Ensemble, half_step: float, kernel: Kernel, at_rest: np.ndarray, offset: np.ndarray
    ) -> Stepping:
        """From the moments at rest, and what has to be added to those of the midpoints."""
        filling = np.pad(ensemble.filling, [(0, 0), (0, ensemble.tracked - len(ensemble.share))])
        observables = self.engine.readout.observables(at_rest, self.at_rest)[0]
        offset = np.broadcast_to(offset, (len(kernel.echo), *at_rest.shape))
        return Stepping(np.array(half_step), kernel.instant, kernel.echo, filling, offset, observables)

    def seeds(self, ensemble: Ensemble, half_step: float, count: int, tile: int) -> Seeds:
        """One tile of so many rows, filled up with empty ones."""
        first = tile * count
        rows, system = slice(first, first + count), self.system
        states = ensemble.states[rows]

        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, count - len(states))])

        cuts = np.cumsum([self.size + self.levels, len(system.contacts)])
        center, contacts, fields = np.split(padded(self.amplitudes(ensemble, rows)), cuts)
        return Seeds(
            position=first + np.arange(count),
            weights=padded(ensemble.weights[rows]),
            energies=padded(states.energies),
            angles=padded(half_step * states.energies),
            center=center,
            contacts=tuple(contacts[ports] for ports in system.ports),
            fields=tuple(fields[ports] for ports in system.ports),
            ends=tuple(padded(states.amplitudes[:, ends].T) for ends in system.ends),
        )
