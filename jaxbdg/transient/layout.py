"""The engine for one junction and one set of driven places, and its rows for a given mesh and time step."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import AnyArray, dagger, namespace, round_up
from jaxbdg.drive.controls import Control
from jaxbdg.drive.entries import Entries, Factors
from jaxbdg.drive.hamiltonian import DrivenHamiltonian
from jaxbdg.drive.targets import Targets
from jaxbdg.stationary.damped import Excess
from jaxbdg.stationary.filled import Ensemble
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.stationary.overlaps import Pieces
from jaxbdg.system.nambu import band_order
from jaxbdg.transient.engine import Engine, Stepping
from jaxbdg.transient.kernel import Kernel
from jaxbdg.transient.states.carry import Seeds
from jaxbdg.transient.step import Center, Probes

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

    def moments(self, ensemble: Ensemble) -> Complex[np.ndarray, "2 pairs"]:
        """The total and the bound moments at rest."""
        return np.outer([1, 0], self._constant) + self._summed(ensemble, np.ones((1, ensemble.rows)))[0]

    def lost_moments(self, ensemble: Ensemble, half_steps: AnyArray) -> Complex[AnyArray, "sizes 2 pairs"]:
        """By how much those exceed the plain sums over midpoints, for each size of the step.

        A stationary midpoint is shorter than its state by 1 / (1 + iδE). Adding the loss keeps equilibrium exact.
        """
        losses = 1 - 1 / (1 + (half_steps[:, None] * ensemble.states.energies) ** 2)
        return np.outer([1, 0], self._constant) + self._summed(ensemble, losses)

    def _summed(self, ensemble: Ensemble, factors: Float[AnyArray, "sums rows"]) -> Complex[AnyArray, "sums 2 pairs"]:
        """The total and the bound moments of the rows, each row with a factor."""
        readout, bound, xp = self.engine.readout, len(ensemble.share), namespace(factors)
        batch, totals = max(1, _MOMENTS_AT_ONCE // len(self._constant)), []
        for rows in (slice(start, start + batch) for start in range(0, max(ensemble.rows, 1), batch)):
            by_row = readout.by_row(self.amplitudes(ensemble, rows), np.outer([0.5, -0.5], ensemble.weights[rows]))
            totals.append(by_row.T if xp is not np else factors[:, rows] @ by_row.T)
        total = sum(totals) if xp is np else factors @ np.vstack(totals)
        of_bound = readout.by_row(self.amplitudes(ensemble, slice(bound)), ensemble.filling)
        return xp.stack([total, factors[:, :bound] @ of_bound.T], axis=1)

    def thermal_moments(self, bound: Ensemble, correlation: np.ndarray) -> np.ndarray:
        """The total and bound moments at rest, from the continuum's correlation on the center and the fields."""
        found = self.moments(bound)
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
        self, ensemble: Ensemble, half_step: AnyArray, kernel: Kernel, at_rest: np.ndarray, offset: AnyArray
    ) -> Stepping:
        """From the moments at rest, and what has to be added to those of the midpoints."""
        filling = np.pad(ensemble.filling, [(0, 0), (0, ensemble.tracked - len(ensemble.share))])
        observables = self.engine.readout.observables(at_rest, self.at_rest)[0]
        xp = namespace(half_step)
        offset = xp.broadcast_to(offset, (len(kernel.echo), *at_rest.shape))
        return Stepping(xp.asarray(half_step), kernel.instant, kernel.echo, filling, offset, observables, kernel.memory)

    def seeds(self, ensemble: Ensemble, count: int, tile: int) -> Seeds:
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
            center=center,
            contacts=tuple(contacts[ports] for ports in system.ports),
            fields=tuple(fields[ports] for ports in system.ports),
            ends=tuple(padded(states.amplitudes[:, ends].T) for ends in system.ends),
        )
