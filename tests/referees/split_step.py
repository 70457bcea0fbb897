"""A junction between the eigenmodes of finite leads, solved by splitting the step and extrapolating to a step of 0.

Unlike `Finite` it takes wide-band leads, and stays quick for long runs and rough pulses. It needs a temperature.
"""

import numpy as np
import scipy.linalg

import jaxbdg as jb
from referees.finite import Finite, fermi_poles

BAND = 150.0  # a wide band is flat to about a third of this, and ends soon after it. Faster drives need a wider one.


def _chain_modes(junction, lead, reach):
    """Energies, and amplitudes on the first cell, for a lead from whose end nothing returns in the time `reach`."""
    alone = jb.Junction(junction.hamiltonian, {"lead": lead}, mu=junction.mu, form=junction.form)
    finite = Finite(alone, int(Finite(alone, 2).speed * reach / 2) + 10)
    energies, vectors = scipy.linalg.eigh(finite.leads[2 * finite.n :, 2 * finite.n :].toarray())
    return lead, energies, vectors[: 2 * finite.cell]


def _wide_modes(junction, lead, end, reach, band):
    """Levels that crowd near mu. The band swells towards its ends, which cancels the level shift that they cause."""
    width, outer = 3.0, 1.3 * end + 2
    fine = np.linspace(-1.55, 1.55, 400_001) * band
    number = (outer * fine + 1.5 * reach * width * np.arctan(fine / width)) / (2 * np.pi)
    levels = np.interp(np.arange(np.ceil(number[0]), number[-1]), number, fine)
    shape = 2 * np.exp(-((levels / band) ** 6)) - np.exp(-((2 * levels / band) ** 6))
    couplings = np.sqrt(lead.gamma * shape / (outer + 1.5 * reach / (1 + (levels / width) ** 2)))

    size, total = len(lead.sites), np.linalg.norm(couplings)
    gap = lead.gap * (np.eye(size) if junction.form == "singlet" or not lead.gap else np.array([[0, 1], [-1, 0]]))
    cell = jb.Lead(0 * gap, 0 * gap, gap, total * np.eye(junction.sites)[list(lead.sites)])
    nambu = Finite(jb.Junction(junction.hamiltonian, {"lead": cell}, form=junction.form), 2).nambu
    energies, vectors = np.linalg.eigh(nambu(levels[:, None, None] * np.eye(size), np.tile(gap, (len(levels), 1, 1))))
    return cell, energies.ravel(), np.hstack(vectors * couplings[:, None, None] / total)


class SplitStep:
    def __init__(self, junction, times, *, breaks=(), band=BAND, **drive):
        self.times, self.temperature = np.asarray(times), junction.temperature
        reach = times[-1] + 5 / junction.temperature  # thermal correlations fade as exp(-πTt)
        modes = {
            name: _chain_modes(junction, lead, reach)
            if isinstance(lead, jb.Lead)
            else _wide_modes(junction, lead, times[-1], reach, band)
            for name, lead in junction.leads.items()
        }
        leads = {name: one[0] for name, one in modes.items()}
        options = {"pairing": junction.pairing, "mu": junction.mu, "form": junction.form}
        self.near = Finite(jb.Junction(junction.hamiltonian, leads, **options), 2, **drive)
        center = np.zeros(2 * junction.sites), np.eye(2 * junction.sites)
        self.energies, self.cells = zip(center, *(one[1:] for one in modes.values()))
        self.at_rest = self.near.local(self.near.center(None), np.zeros(len(leads)))
        self.edges = np.union1d([0, *times], [one for one in breaks if 0 < one < times[-1]])
        self.fastest = max(np.abs(one).max() for one in self.energies)
        self.step = min(0.35 / np.linalg.norm(self.at_rest, 2), max(0.7, min(3, self.fastest / 40)) / self.fastest)

    def heisenberg(self, division):
        """U(t)† on the center and the first cells in the leads' modes, and the biases' phases, at each time."""
        counts = division * np.ceil(np.diff(self.edges) / self.step).astype(int)
        steps = np.repeat(np.diff(self.edges) / counts, counts)
        middles, ends = np.cumsum(steps) - steps / 2, np.append(0, np.cumsum(counts))
        areas = steps[:, None] * self.near.rates(middles)
        local = self.near.local(self.near.center(middles), np.cumsum(areas, axis=0) - areas / 2)
        values, vectors = np.linalg.eigh(local)
        kicks = (vectors * np.expm1(1j * steps[:, None] * values)[:, None]) @ vectors.conj().swapaxes(1, 2)

        backs = [one.conj().T for one in self.cells]
        start = np.split(scipy.linalg.block_diag(*backs), np.cumsum([len(one) for one in backs])[:-1])
        cuts, parts = np.cumsum([len(one) for one in self.cells])[:-1], [one[:, :0] + 0j for one in start]
        for k in reversed(range(len(counts))):
            if self.edges[k + 1] in self.times:
                parts = [np.hstack(pair) for pair in zip(start, parts)]
            halves = [np.exp(0.5j * steps[ends[k]] * one)[:, None] for one in self.energies]
            wholes, turns = [one**2 for one in halves], halves
            for kick in kicks[ends[k] : ends[k + 1]][::-1]:
                for part, turn in zip(parts, turns):
                    part *= turn
                changes = np.split(kick @ np.vstack([cell @ part for cell, part in zip(self.cells, parts)]), cuts)
                for part, back, change in zip(parts, backs, changes):
                    part += back @ change
                turns = wholes
            parts = [part * half for part, half in zip(parts, halves)]
        phases = np.vstack([0 * areas[:1], np.cumsum(areas, axis=0)])[ends[np.searchsorted(self.edges, self.times)]]
        return np.vstack(parts), phases

    def moments(self, vectors):
        """vectors† f(H) vectors. The contacts are of low rank, so each pole of f takes a small solve."""
        energies, cells = np.concatenate(self.energies), scipy.linalg.block_diag(*self.cells)
        found = vectors.conj().T @ (vectors * (1 - np.tanh(energies / (2 * self.temperature)))[:, None] / 2)
        count = int(2.5 * np.sqrt((self.fastest + np.linalg.norm(self.at_rest, 2)) / self.temperature)) + 5
        for pole, weight in zip(*fermi_poles(self.temperature, count)):
            above, below = cells / (1j * pole - energies), cells / (-1j * pole - energies)
            scattering = np.linalg.solve(np.eye(len(cells)) - self.at_rest @ above @ cells.conj().T, self.at_rest)
            change = (below @ vectors).conj().T @ scattering @ (above @ vectors)
            found += weight * (change + change.conj().T)
        return found

    def solve(self):
        """The observables at the times, which must be distinct and after 0."""
        found, size = [], len(self.at_rest)
        for division in (1, 2, 4):
            vectors, phases = self.heisenberg(division)
            whole = self.moments(vectors)
            moments = [whole[k : k + size, k : k + size] for k in range(0, vectors.shape[1], size)]
            centers = map(self.near.center, self.times)
            found.append(list(map(self.near.observables, moments, centers, phases)))
        romberg = np.array([1, -20, 64]) / 45
        return {name: np.tensordot(romberg, [[one[name] for one in run] for run in found], 1) for name in found[0][0]}
