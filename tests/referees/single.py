"""Single states between long finite leads, and the many-body states of a closed center in Fock space."""

import functools

import numpy as np
import scipy.integrate
import scipy.linalg

from referees.finite import Finite


def interleaved(u, v):
    """Rows of electron and hole amplitudes as columns in the basis of `Finite`."""
    return np.stack([u, v], axis=-1).reshape(len(u), -1 if len(u) else 2 * np.prod(u.shape[1:])).T


class FiniteStates(Finite):
    """Long enough that nothing comes back from the leads' ends until `end`."""

    def __init__(self, junction, end, *, phase=None, cells=0, **drive):
        self.cells = max(cells, int(1.2 * Finite(junction, 2).speed * end) + 20)
        super().__init__(junction, self.cells, **drive)
        self.phase, self.rest = phase or {}, self.local(self.center(None), np.zeros(len(junction.leads)))
        dynes = np.array([lead.dynes for lead in junction.leads.values()])[self.owner]
        self.dynes = np.append(np.zeros(2 * self.n), np.tile(np.repeat(dynes, 2), self.cells))[:, None]

    def kets(self, levels, turns=None):
        """Given levels with their tails. With `turns`, a lead's electrons are multiplied by exp(i turn)."""
        tails = [levels.in_lead(name, self.cells) for name in self.junction.leads]
        factors = np.exp(1j * np.asarray(np.zeros(len(tails)) if turns is None else turns))[self.owner]
        u, v = (np.concatenate(parts, axis=-1) for parts in zip(*tails))
        return np.vstack([interleaved(levels.u, levels.v), interleaved(u * factors, v / factors)])

    def deviations(self, times, first, stationary=None, energies=None):
        """X = ψ - stationary · exp(-iEt) at each time, from X = `first`. It never reaches a tail's far end."""
        count, near = len(self.junction.leads), self.near

        def derivative(time, y):
            vectors = y[count:].reshape(first.shape)
            turns = [self.phase[name](time) if name in self.phase else 0.0 for name in self.junction.leads]
            local = self.local(self.center(time), y[:count].real - np.array(turns) / 2)
            change = self.leads @ vectors - 1j * self.dynes * vectors
            change[:near] += local @ vectors[:near]
            if stationary is not None:
                now = stationary * np.exp(-1j * energies * time)
                change -= 1j * self.dynes * now
                change[:near] += (local - self.rest) @ now[:near]
            return np.concatenate([self.rates(time), -1j * change.ravel()])

        values, found = np.concatenate([np.zeros(count), first.ravel()]) + 0j, []
        for start, stop in zip([0, *times], times):
            values = self._integrate(derivative, values, start, stop)
            found.append(values[count:].reshape(first.shape))
        return np.array(found)

    def follow(self, times, levels, packets=None, bras=None):
        """The propagator onto the `levels` or onto other `bras`, and u and v, as `evolve` defines them."""
        kets = self.kets(levels)
        if packets is None:
            moved = self.deviations(times, 0 * kets, kets, levels.energies)
            free = np.exp(-1j * np.outer(times, levels.energies))[:, None]
            states, own = moved + kets * free, kets.conj().T @ moved + np.eye(len(levels)) * free
        else:
            states = self.deviations(times, np.pad(interleaved(*packets), [(0, len(kets) - 2 * self.n), (0, 0)]))
            own = kets.conj().T @ states
        u, v = (states[:, part : 2 * self.n : 2].swapaxes(1, 2) for part in (0, 1))
        return {"propagator": own if bras is None else bras.conj().T @ states, "u": u, "v": v}


def true_error(evolution, expected):
    """The largest deviation of any amplitude, at each time."""
    misses = [np.abs(np.asarray(getattr(evolution, name)) - right) for name, right in expected.items()]
    return np.max([miss.max(axis=(1, 2), initial=0) for miss in misses], axis=0)


class Fock:
    """A center without leads. In the singlet form its fermions are the spins up of all sites, and then those down."""

    def __init__(self, junction):
        self.junction, self.is_singlet = junction, junction.form == "singlet"
        count, lower, parity = junction.sites * (1 + self.is_singlet), np.array([[0, 1], [0, 0]]), np.diag([1, -1])
        factors = [[parity] * k + [lower] + [np.eye(2)] * (count - k - 1) for k in range(count)]
        self.annihilators = np.array([functools.reduce(np.kron, each) for each in factors])

    def hamiltonian(self, normal, pairing):
        c, creators, n = self.annihilators, self.annihilators.swapaxes(1, 2), self.junction.sites
        if self.is_singlet:
            normal, pairing = np.kron(np.eye(2), normal), np.pad(pairing, [(0, n), (n, 0)])
        pairs = np.einsum("mn,mab,nbc->ac", pairing, creators, creators, optimize=True) / (2 - self.is_singlet)
        return np.einsum("mn,mab,nbc->ac", normal, creators, c, optimize=True) + pairs + pairs.conj().T

    def filler(self, u, v):
        """The operator that fills a level: Σ u c† + v c, or Σ u c†↑ + v c↓."""
        electrons, holes = self.annihilators[: len(u)], self.annihilators[-len(v) :]
        return np.tensordot(u, electrons.swapaxes(1, 2), 1) + np.tensordot(v, holes, 1)

    def gate(self, levels, upper, term, pulse, end):
        """Among the ground state, the pair, and the two single quasiparticles of these upper levels."""
        at_rest = self.hamiltonian(self.junction.hamiltonian, self.junction.pairing)
        added, ground = self.hamiltonian(term, 0 * term), np.linalg.eigh(at_rest)[1][:, 0]
        first = self.filler(levels.u[upper[0]], levels.v[upper[0]])
        if self.is_singlet:
            second = self.filler(levels.u[-1 - upper[0]], levels.v[-1 - upper[0]]).conj().T
        else:
            second = self.filler(levels.u[upper[1]], levels.v[upper[1]])
        states = np.column_stack([ground, first @ second @ ground, first @ ground, second @ ground])

        def derivative(time, y):
            return (-1j * (at_rest + pulse(time) * added) @ y.reshape(states.shape)).ravel()

        solution = scipy.integrate.solve_ivp(derivative, (0, end), states.ravel(), "DOP853", rtol=1e-10, atol=1e-11)
        return states.conj().T @ solution.y[:, -1].reshape(states.shape)

    def fidelity(self, levels, upper, term, pulse, end, target, states):
        """The mean fidelity on these `states` of those four, if all other levels start thermal and are traced out."""
        at_rest = self.hamiltonian(self.junction.hamiltonian, self.junction.pairing)
        added, size = self.hamiltonian(term, 0 * term), len(at_rest)
        fillers = [
            self.filler(levels.u[k], levels.v[k]) for k in (upper[0], -1 - upper[0] if self.is_singlet else upper[1])
        ]
        first, second = fillers[0], fillers[1].conj().T if self.is_singlet else fillers[1]
        empty = first.conj().T @ first @ second.conj().T @ second
        rest = empty @ scipy.linalg.expm(-at_rest / self.junction.temperature)
        makers = np.array([np.eye(size), first @ second, first, second])[states]

        def derivative(time, y):
            return (-1j * (at_rest + pulse(time) * added) @ y.reshape(size, size)).ravel()

        solution = scipy.integrate.solve_ivp(
            derivative, (0, end), np.eye(size).ravel() + 0j, "DOP853", rtol=1e-9, atol=1e-10
        )
        moved, wanted = solution.y[:, -1].reshape(size, size) @ makers, np.tensordot(target.T, makers, 1)
        started = np.einsum("iab,bc,jdc->ijad", moved, rest / rest.trace(), moved.conj(), optimize=True)
        asked = np.einsum("iab,bc,jdc->ijad", wanted, empty, wanted.conj(), optimize=True)
        total = np.einsum("iiab,jjba->", started, asked) + np.einsum("ijab,jiba->", started, asked)
        return total.real / (len(makers) * (len(makers) + 1))
