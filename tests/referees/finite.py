"""A junction between long finite leads, solved with sparse linear algebra and an adaptive Runge-Kutta method."""

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg


def fermi_poles(temperature, count=30):
    """f(E) = 1/2 - Σ weight · 2E / (E² + pole²), for energies up to count² temperatures / 4."""
    if temperature:  # Ozaki's continued fraction of tanh
        k = np.arange(1, 2 * count)
        values, modes = scipy.linalg.eigh_tridiagonal(np.zeros(2 * count), 0.5 / np.sqrt(4 * k**2 - 1))
        return temperature / values[count:], temperature * (modes[0, count:] / values[count:]) ** 2 / 4
    poles = np.exp(np.arange(-19, 19, 0.6))  # the trapezoidal rule for the integral over log(frequency)
    return poles, poles * 0.6 / (2 * np.pi)


def fermi_function(hamiltonian, temperature, vectors):
    """f(H) @ vectors."""
    total = vectors / 2
    for pole, weight in zip(*fermi_poles(temperature)):
        solver = scipy.sparse.linalg.splu(sp.csc_array(hamiltonian - 1j * pole * sp.eye_array(len(vectors))))
        total = total - weight * (solver.solve(vectors) + solver.solve(vectors, "H"))
    return total


class Finite:
    """The basis is (electron, hole) for each orbital in turn: the center, then cell 0 of each lead, then cell 1, ..."""

    def __init__(self, junction, cells, *, bias=None, gate=None, peierls=None, pairing=None, terms=None, breaks=()):
        self.junction, self.n, self.breaks = junction, junction.sites, sorted(breaks)
        self.sign, self.spins = (-1, 2) if junction.form == "singlet" else (1, 1)
        self.bias, self.gate, self.peierls, self.pairing = (one or {} for one in (bias, gate, peierls, pairing))
        self.terms = terms or []
        leads = list(junction.leads.values())

        def blocks(name):
            return scipy.linalg.block_diag(*(getattr(lead, name) for lead in leads))

        self.cell = len(blocks("onsite"))
        self.owner = np.repeat(np.arange(len(leads)), [len(lead.onsite) for lead in leads])
        onsite = self.nambu(blocks("onsite") - junction.mu * np.eye(self.cell), blocks("gap"))
        forward = sp.kron(sp.eye_array(cells, k=1), self.nambu(blocks("hopping"), blocks("hopping_gap")))
        inner = sp.kron(sp.eye_array(cells), onsite) + forward + forward.conj().T
        self.leads = sp.block_diag([sp.csr_array((2 * self.n, 2 * self.n)), inner], format="csr")
        self.near = 2 * (self.n + self.cell)
        self.speed = 2 * np.linalg.norm(blocks("hopping"), 2) + 2 * np.linalg.norm(blocks("hopping_gap"), 2)

    def nambu(self, normal, pairing):
        rows = np.stack([normal, pairing], -1), np.stack([-self.sign * np.conj(pairing), -np.conj(normal)], -1)
        return np.stack(rows, -3).reshape(*normal.shape[:-2], 2 * normal.shape[-2], 2 * normal.shape[-1])

    def center(self, t):
        """K and Δ of the center at a time or an array of times, or those at rest for t = None."""
        normal = np.tile(self.junction.hamiltonian - self.junction.mu * np.eye(self.n), (*np.shape(t), 1, 1))
        pairing = np.tile(self.junction.pairing, (*np.shape(t), 1, 1))
        if t is None:
            return normal, pairing
        for (i, j), pulse in self.peierls.items():
            normal[..., i, j] *= np.exp(1j * pulse(t))
            normal[..., j, i] *= np.exp(-1j * pulse(t))
        for site, pulse in self.gate.items():
            normal[..., site, site] += pulse(t)
        for key, pulse in self.pairing.items():
            i, j = key if isinstance(key, tuple) else (key, key)
            pairing[..., i, j] += pulse(t)
            pairing[..., j, i] -= self.sign * pulse(t) * (i != j)
        return normal + sum(np.multiply.outer(pulse(t), matrix) for matrix, pulse in self.terms), pairing

    def rates(self, t):
        return np.array([self.bias[name](t) if name in self.bias else 0.0 * t for name in self.junction.leads]).T

    def local(self, center, phases):
        """The center and the contacts."""
        turn, leads = np.exp(1j * phases[..., self.owner, None]), self.junction.leads.values()
        normal, anomalous = np.vstack([x.coupling for x in leads]), np.vstack([x.coupling_gap for x in leads])
        contact = self.nambu(turn * normal, anomalous / turn)
        nothing = np.zeros((*contact.shape[:-1], contact.shape[-2]))
        return np.block([[self.nambu(*center), contact.conj().swapaxes(-1, -2)], [contact, nothing]])

    def at_rest(self, center=None):
        local = sp.coo_array(self.local(center or self.center(None), np.zeros(len(self.junction.leads))))
        local.resize(self.leads.shape)
        return self.leads + local

    def _integrate(self, derivative, values, start, stop):
        inner = [t for t in self.breaks if min(start, stop) < t < max(start, stop)]
        points = sorted([start, stop, *inner], reverse=bool(stop < start))
        for a, b in zip(points[:-1], points[1:]):
            low, high = min(a, b) + 1e-12, max(a, b) - 1e-12
            values = scipy.integrate.solve_ivp(
                lambda t, y, low=low, high=high: derivative(min(max(t, low), high), y),
                (a, b), values, method="DOP853", t_eval=[b], rtol=1e-9, atol=1e-10, max_step=0.3,
            ).y[:, -1] if a != b else values  # fmt: skip
        return values

    def heisenberg(self, t):
        """U(t)† on the center and the first cells, and the biases' phases at t."""
        count, near = len(self.junction.leads), self.near
        size = min(self.leads.shape[0], near + 2 * self.cell * int(1.2 * self.speed * t + 14))
        leads = self.leads[:size, :size]

        def derivative(time, y):
            vectors = y[count:].reshape(size, near)
            change = leads @ vectors
            change[:near] += self.local(self.center(time), y[:count].real) @ vectors[:near]
            return np.concatenate([self.rates(time), -1j * change.ravel()])

        points = [one for one in self.breaks if one < t]
        phases = scipy.integrate.quad_vec(self.rates, 0, t, epsabs=1e-11, points=points)[0]
        found = self._integrate(derivative, np.concatenate([phases, np.eye(size, near).ravel()]) + 0j, t, 0)
        return np.pad(found[count:].reshape(size, near), ((0, self.leads.shape[0] - size), (0, 0))), phases

    def two_time(self, times):
        """<Ψ†_b(t') Ψ_a(t)> and the anticommutator, as [t, t', a, b], and the phases."""
        columns, phases = zip(*map(self.heisenberg, times))
        vectors = np.hstack(columns)
        filled = fermi_function(self.at_rest(), self.junction.temperature, vectors)
        shape = len(times), self.near, len(times), self.near
        return *((vectors.conj().T @ one).reshape(shape).swapaxes(1, 2) for one in (filled, vectors)), phases

    def observables(self, moments, center, phases):
        """From moments[a, b] = <Ψ†_b Ψ_a>, by the continuity equation."""
        n, charge = self.n, np.tile([1, -1], self.near // 2)
        flows = self.spins * (charge[:, None] * self.local(center, phases) * moments.T).imag  # into a, from b
        into_center = flows[: 2 * n, 2 * n :].sum(axis=0)
        return {
            "current": np.bincount(np.repeat(self.owner, 2), into_center),
            "density": self.spins * np.diag(moments)[: 2 * n : 2].real,
            "pairing": moments[: 2 * n : 2, 1 : 2 * n : 2],
            "bonds": 2 * flows[: 2 * n : 2, : 2 * n : 2].T,
            "moments": self.spins * moments[: 2 * n : 2, : 2 * n : 2],
        }

    def solve(self, times):
        moments, _, phases = self.two_time(times)
        found = [self.observables(moments[k, k], self.center(t), phases[k]) for k, t in enumerate(times)]
        return {name: np.array([one[name] for one in found]) for name in found[0]}

    def solve_interacting(self, times, dress):
        """`dress(center, observables)` gives the (K, Δ) with the fields in it. Every orbital is propagated."""
        count, near, rest = len(self.junction.leads), self.near, np.zeros(len(self.junction.leads))

        def consistent(bare, moments, phases):
            center = bare
            for _ in range(12):  # bond currents depend on the Peierls phases that they cause
                center = dress(bare, self.observables(moments, center, phases))
            return center

        center = self.center(None)
        for _ in range(200):
            energies, vectors = np.linalg.eigh(self.at_rest(center).toarray())
            vectors = vectors * np.sqrt((1 - np.tanh(energies / (2 * self.junction.temperature))) / 2)
            before, center = center, consistent(self.center(None), vectors[:near] @ vectors[:near].conj().T, rest)
            if np.abs(np.subtract(before, center)).max() < 1e-10:
                break
        vectors = vectors[:, np.linalg.norm(vectors, axis=0) > 1e-5]

        def unpack(time, y):
            phases, states = y[:count].real, y[count:].reshape(vectors.shape)
            moments = states[:near] @ states[:near].conj().T
            return states, moments, consistent(self.center(time), moments, phases), phases

        def derivative(time, y):
            states, _, center, phases = unpack(time, y)
            change = self.leads @ states
            change[:near] += self.local(center, phases) @ states[:near]
            return np.concatenate([self.rates(time), -1j * change.ravel()])

        values, found = np.concatenate([rest, vectors.ravel()]), []
        for start, stop in zip([0, *times], times):
            values = self._integrate(derivative, values, start, stop)
            found.append(self.observables(*unpack(stop, values)[1:]))
        return {name: np.array([one[name] for one in found]) for name in found[0]}

    def filled(self):
        """The levels at rest, their states as columns, and their thermal occupations."""
        energies, vectors = np.linalg.eigh(self.at_rest().toarray())
        return energies, vectors, (1 - np.tanh(energies / (2 * self.junction.temperature or 1e-300))) / 2

    def solve_in_circuits(self, times, circuits):
        """Each circuit needs a capacitor, or else a resistor. Every orbital is propagated."""
        count, near, (_, vectors, occupations) = len(self.junction.leads), self.near, self.filled()
        vectors = (vectors * np.sqrt(occupations))[:, occupations > 1e-10]
        places = [list(self.junction.leads).index(circuit.lead) for circuit in circuits]
        resistances, capacitances, inductances = np.transpose(
            [(c.resistance, c.capacitance, c.inductance) for c in circuits]
        )
        first = self.observables(vectors[:near] @ vectors[:near].conj().T, self.center(None), np.zeros(count))

        def unpack(time, y):
            phases, fluxes, charges, states = np.split(y, np.cumsum([count, len(places), len(places)]))
            states = states.reshape(vectors.shape)
            seen = self.observables(states[:near] @ states[:near].conj().T, self.center(time), phases.real)
            left = [circuit.source(time) for circuit in circuits] - fluxes.real / inductances
            left -= (seen["current"] - first["current"])[places]
            seen["voltage"] = np.array(
                [q / c if c else r * i for q, c, r, i in zip(charges.real, capacitances, resistances, left)]
            )
            return states, phases.real, left - seen["voltage"] / resistances, seen

        def derivative(time, y):
            states, phases, charging, seen = unpack(time, y)
            change, rates = self.leads @ states, self.rates(time)
            change[:near] += self.local(self.center(time), phases) @ states[:near]
            rates[places] += seen["voltage"]
            return np.concatenate([rates, seen["voltage"], charging, -1j * change.ravel()])

        values, found = np.append(np.zeros(count + 2 * len(places)), vectors.ravel()), []
        for start, stop in zip([0, *times], times):
            values = self._integrate(derivative, values, start, stop)
            found.append(unpack(stop, values)[-1])
        return {name: np.array([one[name] for one in found]) for name in found[0]}

    def admittance(self, z, change=None):
        """Kubo's sum over all pairs of levels, as (a, b). `change(energies)` is added to their occupations."""
        energies, vectors, occupations = self.filled()
        occupations, near = occupations + (change(energies) if change else 0), vectors[: self.near]
        turned = [
            [self.local(self.center(None), angle * own) for angle in (np.pi / 2, -np.pi / 2, 0, np.pi)]
            for own in np.eye(len(self.junction.leads))
        ]
        slopes = np.array([near.conj().T @ (own[0] - own[1]) / 2 @ near for own in turned])
        bends = [occupations @ np.diag(near.conj().T @ (own[3] - own[2]) / 2 @ near) for own in turned]
        weights = np.subtract.outer(occupations, occupations) / (z + np.subtract.outer(energies, energies))
        return 0.5j * self.spins / z * (np.einsum("anm,bmn,nm->ab", slopes, slopes, weights) + np.diag(bends))


def true_error(result, expected, unit=1.0):
    """The largest deviation at each time, with currents in the given unit."""
    currents = np.transpose([result.current[name] for name in result.junction.leads])
    pairs, bonds = (tuple(np.array(one, int).reshape(-1, 2).T) for one in (result.pairs, result.bonds))
    deviations = [
        (currents - expected["current"]) / unit,
        np.asarray(result.density) - expected["density"],
        np.asarray(result.pairing) - expected["pairing"][:, *pairs],
        (np.asarray(result.bond_currents) - expected["bonds"][:, *bonds]) / unit,
    ]
    return np.abs(np.hstack(deviations)).max(axis=1)
