"""The engine for one junction and one set of driven places, and its rows for a given mesh and time step."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxbdg.arrays import round_up
from jaxbdg.drive.channels import Channel
from jaxbdg.dynamics.cayley import Center, Probes
from jaxbdg.dynamics.entries import Factors
from jaxbdg.dynamics.packed import pack
from jaxbdg.dynamics.propagate import Engine, Rows, State
from jaxbdg.solver.targets import Targets
from jaxbdg.solver.terms import Terms
from jaxbdg.solver.tiling import LARGEST_DENSE
from jaxbdg.stationary.ensemble import Ensemble
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.stationary.poles import Poles
from jaxbdg.system.nambu import band_order

_BLOCK_SIZE = 12


class Layout:
    def __init__(
        self,
        system: OpenSystem,
        channels: tuple[Channel, ...],
        operators: dict[str, np.ndarray],
        probed: States | None = None,
        feedback: Any = None,
    ) -> None:
        self.system, self.levels = system, 0 if probed is None else len(probed)
        nambu, contacts = system.nambu, len(system.contacts)
        terms = Terms(nambu, channels, feedback is not None)
        self.targets = Targets(nambu, channels, terms, operators, None if probed is None else self.levels)
        hamiltonian, contact = terms.hamiltonian(), terms.contacts()
        gauge = np.array([terms.factor((), terms.gates(i)) for i in range(nambu.sites)] if self.levels else [], int)
        self.columns = terms.columns()
        self.at_rest = Factors(self.columns.at_rest, feedback and feedback.at_rest(terms.fields))

        touched, touch = np.unique(contact.column, return_inverse=True)
        self.place, blocks, block_size, width = self._arrange(hamiltonian.row, hamiltonian.column)
        self.size = blocks * block_size
        probes = None
        if probed is not None and self.levels:
            bras = self._placed(probed.amplitudes[:, : system.center].conj().T).T
            gauge = self._placed(np.concatenate([gauge, gauge ^ 1]))
            probes = Probes(probed.energies, bras, system.full_fields(probed).conj(), self.at_rest, gauge)
        hamiltonian = hamiltonian._replace(row=self.place[hamiltonian.row], column=self.place[hamiltonian.column])
        center = Center(
            hamiltonian,
            contact._replace(column=touch),
            self.place[touched],
            probes,
            blocks,
            block_size,
            width,
            contacts,
        )
        readout, self._constant = self.targets.readout(
            np.concatenate([self.place, self.size + np.arange(self.levels + 2 * contacts)])
        )
        feedback = feedback and eqx.tree_at(lambda one: one.seen, feedback, self.targets.undriven)
        self.engine = Engine(center, readout, feedback, None, compress=system.center <= LARGEST_DENSE)

    def _arrange(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, int, int, int]:
        """Where each orbital is stored, and the number, size and reach of the blocks of the solve."""
        size = self.system.center
        if size > LARGEST_DENSE:
            pattern = self.system.pattern[:size, :size].copy()
            pattern[rows, columns] = True
            order, width = band_order(pattern)
            if 4 * width < size:
                block = max(_BLOCK_SIZE, width)
                return np.argsort(order), round_up(size, block) // block, block, max(width, 1)
        return np.arange(size), 1, size, 0

    def _placed(self, values: np.ndarray) -> np.ndarray:
        stored = np.zeros((self.size, *values.shape[1:]), values.dtype)
        stored[self.place] = values
        return stored

    def amplitudes(self, ensemble: Ensemble, rows: slice) -> np.ndarray:
        """The stationary states in the order of `Center.amplitudes`, one a column."""
        states, system = ensemble.states[rows], self.system
        indices = np.arange(len(ensemble.states))[rows]
        overlaps = (np.arange(self.levels)[:, None] == indices) & (indices < len(ensemble.share))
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
        batch = max(bound, 1, 2**19 // len(self._constant))
        for start in range(0, len(energies), batch):
            rows = slice(start, start + batch)
            amplitudes = self.amplitudes(ensemble, rows)
            for sums, factor in zip(found, factors):
                sums[0] += readout.plain_sum(amplitudes, np.outer([0.5, -0.5], (ensemble.weights * factor)[rows]))
                if not start:
                    sums[1] = readout.plain_sum(amplitudes[:, :bound], ensemble.filling * factor[:bound])
        return found[0], found[1]

    def start(
        self,
        ensemble: Ensemble,
        fits: Sequence[Poles],
        half_step: float,
        steps: int,
        first: int,
        lanes: tuple[int, int],
    ) -> tuple[Rows, State]:
        """A chunk of rows from `first` on, as (devices, rows on each), padded with empty rows."""
        devices, count = lanes
        rows, system = slice(first, first + devices * count), self.system
        states, amplitudes = ensemble.states[rows], self.amplitudes(ensemble, rows)
        center, contacts, fields = np.split(amplitudes, np.cumsum([self.size + self.levels, len(system.contacts)]))
        modes, sources = [], []
        for fit, channels, ends in zip(fits, system.channels, system.ends):
            fitted = len(fit.poles) - (ends.stop - ends.start)
            driven = fit.absorb[:fitted] @ contacts[channels] / (states.energies - fit.poles[:fitted, None])
            modes.append(np.vstack([driven, states.amplitudes[:, ends].T]))
            sources.append(fields[channels] - fit.constant @ contacts[channels] - fit.emit @ modes[-1])
        shorten = 1 / (1 + 1j * half_step * states.energies)
        turns = np.exp(-2j * np.arctan(half_step * states.energies) * np.arange(steps + 1)[:, None])
        filling = np.zeros((2, devices * ensemble.tracked))
        filling[:, : len(ensemble.share)] = ensemble.filling * (first == 0)

        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, devices * count - len(states))])

        def batch(values: np.ndarray) -> Any:
            return padded(pack(values))

        return (
            Rows(padded(ensemble.weights[rows]), filling, batch(turns[:-1] * shorten), batch(turns[-1:])),
            State(batch(center), tuple(map(batch, modes)), tuple(map(batch, sources)), self.at_rest.fields),
        )
