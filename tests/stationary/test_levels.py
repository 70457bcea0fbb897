"""Which levels there are, what an index names, and the basis of degenerate ones. SWEEPS=100 runs more seeds."""

import os
from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.linalg
from referees.finite import Finite
from referees.random_junctions import hermitian

import jaxbdg as jb
from jaxbdg.pulses import Ramp

GAP, CELLS, CLEAR = 0.6, 90, 0.02  # a level so far from all edges does not feel the end of so many cells
SPIN_Z, SINGLET = np.diag([1.0, -1.0]), np.array([[0, 1], [-1, 0]])


class Sweep:
    """A random chain between two superconductors, whose spins are split by an exchange field along a random axis.

    That field moves all levels of one spin, so the levels of each spin are those of one Hermitian matrix. Its
    eigenvalues do not cross, and so their ranks follow them through any crossing with the other spin, and into a band.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.sites, self.is_split = int(rng.integers(1, 7)), bool(seed % 3)
        self.center = np.diag(0.4 * rng.normal(size=self.sites)) - np.eye(self.sites, k=1) - np.eye(self.sites, k=-1)
        self.contacts = -rng.uniform(0.6, 1.1, (2, 1, 1)) * np.eye(self.sites)[[0, -1], None]
        self.in_leads, self.in_center = self.is_split * rng.uniform(0.05, 0.5), self.is_split * rng.uniform(-0.5, 0.5)
        self.axis = scipy.linalg.expm(2j * hermitian(rng, 2))
        self.start, self.phases, self.rng = rng.uniform(0, 2 * np.pi), rng.uniform(-4, 7, 6), rng

    def singlet(self, phase):
        gaps = GAP * np.exp(1j * (self.start + phase)), GAP
        return jb.Junction(self.center, {name: jb.Lead(0.2, -1, *own) for name, *own in zip("LR", gaps, self.contacts)})

    def junction(self, phase):
        plain, one, field = self.singlet(phase), np.eye(2), self.axis @ SPIN_Z @ self.axis.conj().T
        leads = {
            name: jb.Lead(
                0.2 * one + self.in_leads * field, -one, lead.gap[0, 0] * SINGLET, np.kron(lead.coupling, one)
            )
            for name, lead in plain.leads.items()
        }
        center = np.kron(self.center, one) + self.in_center * np.kron(np.eye(self.sites), field)
        return jb.Junction(center, leads, form="general") if self.is_split else plain

    def of_one_spin(self, phase):
        matrix = Finite(self.singlet(phase), CELLS).at_rest().toarray()
        matrix += np.diag(np.where(np.arange(len(matrix)) < 2 * self.sites, self.in_center, self.in_leads))
        width = 2 * self.sites + 4
        return scipy.linalg.eigvals_banded([np.pad(matrix.diagonal(-k), (0, k)) for k in range(width)], lower=True)

    def outside_bands(self, energies):
        """The distance from the bands of that spin, which is negative within them."""
        size = np.abs(energies - self.in_leads)
        return np.maximum(GAP - size, size - np.hypot(2.2, GAP))


@pytest.mark.parametrize(
    "seed",
    range(int(os.environ["SWEEPS"]))
    if "SWEEPS" in os.environ
    else [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (19, 35))],
)
def test_levels_and_their_currents_follow_finite_leads_through_a_sweep(seed):
    sweep = Sweep(seed)
    for phase in sweep.phases:
        finite, found = sweep.of_one_spin(phase), np.asarray(jb.bound_states(sweep.junction(phase)).energies)
        clear, doubtful = (finite[sweep.outside_bands(finite) > least] for least in (CLEAR, -3e-3))
        clear, doubtful = (np.append(own, -own) if sweep.is_split else own for own in (clear, doubtful))
        is_clear = np.abs(found[:, None] - clear).min(axis=1, initial=1) < 1e-6
        assert is_clear.sum() == len(clear) and len(found) <= len(doubtful)
        assert (np.abs(found[:, None] - doubtful).min(axis=1) < 3e-3).all()

    junction, finite = sweep.junction(0.0), sweep.of_one_spin(0.0)
    levels, ground = jb.bound_states(junction).energies, jb.analysis.current_phase(junction, sweep.phases)
    before, after = (np.array([sweep.of_one_spin(phase + step) for phase in sweep.phases]) for step in (-1e-5, 1e-5))
    for rank in sweep.rng.permutation(np.flatnonzero(sweep.outside_bands(finite) > CLEAR))[:2]:
        filling = {int(np.abs(levels - finite[rank]).argmin()): 1.0}
        added = jb.analysis.current_phase(junction, sweep.phases, filling=filling) - ground
        energies, slopes = after[:, rank], (after - before)[:, rank] / 2e-5
        right = -(2 if sweep.is_split else 4) * slopes * (energies > 0)
        assert (abs(added - right) < np.where(sweep.outside_bands(energies) > CLEAR, 1e-5, 3e-2)).all()


def test_a_level_in_the_continuum_of_the_other_spin_is_never_lost():
    """Its energies are from finite leads."""
    sites, hopping, spin = 9, 38.0998212 / 0.026 / 20**2, np.array([[0, -1j], [1j, 0]])
    forward = -hopping * np.eye(2) + 0.05j * spin
    backward, onsite, gap = forward.conj().T, (2 * hopping - 4) * np.eye(2) + 0.3 * spin, 0.25j * spin
    center = np.kron(np.eye(sites, k=1), forward) + (hopping - 0.5) * np.eye(2 * sites)
    leads = {
        "L": jb.Lead(onsite, backward, gap * np.exp(1.5j), np.kron(np.eye(sites)[:1], forward)),
        "R": jb.Lead(onsite, forward, gap, np.kron(np.eye(sites)[-1:], backward)),
    }
    junction = jb.Junction(center + center.conj().T, leads, form="general")
    levels = jb.bound_states(junction)
    for level in (0.0701848, 0.3550234, 0.5195784):
        assert np.abs(levels.energies - level).min() < 1e-6
    of_levels = (levels.energies < 0) @ np.abs(levels.u) ** 2
    np.testing.assert_allclose(jb.equilibrium(junction).bound.density, of_levels, atol=1e-6)


def test_a_level_that_is_dark_by_fine_tuning_counts_as_bound_everywhere():
    """The center continues one decaying wave of a lead, at an energy at which the lead's other wave travels."""
    energy, cell = -2.0, np.array([[1.0, 0.5], [0.5, -1.0]])  # of a lead with the hopping -1
    size = np.sqrt(energy**2 - 0.5**2)
    ratio = np.roots([1, -(1 + size), 1]).min()  # from one cell to the next
    wave = np.array([0.5, energy + size])
    (u, v), rest = wave, energy * wave + ratio * np.array([1, -1]) * wave * 0.8**2
    level, gap = np.linalg.solve([[u, v], [-v, u]], rest)
    junction = jb.Junction([[level]], {"S": jb.Lead(cell[0, 0], -1, cell[0, 1], [[-0.8]])}, pairing=gap)
    levels = jb.bound_states(junction)
    assert np.abs(levels.energies - energy).min() < 1e-9
    right = 2 * (levels.energies < 0) @ np.abs(levels.u) ** 2
    np.testing.assert_allclose(jb.equilibrium(junction).bound.density, right, atol=1e-6)
    np.testing.assert_allclose(jb.simulate(junction, [0.0]).bound.density[0], right, atol=1e-3)


@pytest.mark.parametrize("transmission", [0.3, 0.9, 1 - 1e-8, 1.0])
def test_an_excited_contact_is_followed_to_the_edge_and_crosses_only_if_it_is_ballistic(transmission):
    phases = np.linspace(-2 * np.pi, 4 * np.pi, 25)
    found = jb.analysis.current_phase(jb.models.point_contact(transmission, phase=1.0), phases - 1, filling={1: 1})
    if transmission < 1:
        right = transmission * np.sin(phases) / (2 * np.sqrt(1 - transmission * np.sin(phases / 2) ** 2))
    else:  # once it has crossed it is the lower level, and the state is the ground state
        right = np.sin(phases / 2)
    np.testing.assert_allclose(found, right, atol=1e-6)


def test_every_kind_of_sweep_keeps_its_level_when_another_enters_the_gap():
    junction, phases = jb.models.chain(8, level=0.5, hopping=2.0, gamma=4.0, phase=1.0), np.array([0, 1.5, 2])
    lowest = len(jb.bound_states(junction)) // 2
    damped = replace(junction, leads={name: replace(lead, dynes=1e-7) for name, lead in junction.leads.items()})
    right = jb.analysis.current_phase(junction, phases) + [0.626671, 0.625351, 0.366842]  # -4 dE/dφ of finite leads
    for own, options in (
        (junction, {}),
        (damped, {}),
        (junction, {"interaction": jb.Hubbard(1e-6), "tolerance": 1e-4}),
    ):
        np.testing.assert_allclose(
            jb.analysis.current_phase(own, phases, filling={lowest: 1}, **options), right, atol=1e-4
        )


@pytest.mark.slow
def test_a_prepared_and_a_differentiated_sweep_follow_a_majorana_level_through_its_crossing():
    junction, phases = jb.models.kitaev(phase=1.0), np.array([0.5, 3.0, 4.0])
    filling = {len(jb.bound_states(junction)) // 2: 0.0}
    plain = jb.analysis.current_phase(junction, phases, filling=filling)
    assert (plain * plain[0] > 0).all()  # the period is 4π
    solver = jb.prepare_stationary(jb.analysis.current_phase, junction, phases, filling=filling)
    np.testing.assert_allclose(jax.jit(lambda phases: solver(junction, phases))(phases), plain, atol=1e-6)
    slope = jax.grad(lambda phase: jb.analysis.current_phase(junction, phase, filling=filling))(3.0)
    assert slope == pytest.approx(
        np.diff(jb.analysis.current_phase(junction, [2.999, 3.001], filling=filling, tolerance=1e-10))[0] / 0.002,
        abs=1e-5,
    )


def test_a_window_gives_the_indices_that_filling_takes():
    junction = jb.models.chain(6, hopping=3.0, lead_hopping=1.0, phase=1.0)
    whole, window = jb.bound_states(junction), jb.bound_states(junction, max_energy=1.0)
    assert window.indices[0] > 0 and whole.indices.tolist() == list(range(len(whole)))
    np.testing.assert_allclose(whole.energies[window.indices], window.energies, atol=1e-10)


def kitaev(bonds, onsite=0.0):
    forward = np.diag(bonds, 1)
    return jb.Junction(
        forward + forward.T + onsite * np.eye(len(forward)), {}, pairing=forward - forward.T, form="general"
    )


@pytest.mark.parametrize("bonds", [[1.0, 0, 1], [1.0, 1, 0, 1, 0, 1, 1, 1]])
def test_degenerate_levels_lie_on_one_chain_each_in_the_order_of_the_chains(bonds):
    levels, chain = jb.bound_states(kitaev(bonds)), np.append(0, np.cumsum(np.equal(bonds, 0)))
    weights = (np.abs(levels.u) ** 2 + np.abs(levels.v) ** 2) @ (chain[:, None] == np.unique(chain))
    np.testing.assert_allclose(weights.max(axis=1), 1, atol=1e-12)
    upper = weights[len(levels) // 2 :].argmax(axis=1)
    assert upper.tolist() == [*np.unique(chain), *chain[1:][np.not_equal(bonds, 0)]]
    vectors = np.hstack([levels.u, levels.v])
    np.testing.assert_allclose(vectors @ vectors.conj().T, np.eye(len(levels)), atol=1e-10)
    assert ((np.abs(levels.u) > 1e-9).sum(axis=1) == 2).all()  # both ends of a chain, or of one bond


def test_a_kramers_pair_comes_as_a_phase_would_split_it():
    center, reversal = hermitian(np.random.default_rng(0), 12), np.kron(np.eye(6), SINGLET)

    def currents(phase):
        leads = {
            "L": jb.WideBandLead(1, np.exp(1j * phase), [(0, 1), (2, 3)]),
            "R": jb.WideBandLead(3, 1, [(4, 5), (6, 7)]),
        }
        junction = jb.Junction(center + reversal @ center.conj() @ reversal.T, leads, form="general")
        lowest = len(jb.bound_states(junction)) // 2
        return sorted(float(jb.equilibrium(junction, filling={k: 1}).current["L"]) for k in (lowest, lowest + 1))

    assert np.ptp(currents(0.0)) > 1e-4 and currents(0.0) == pytest.approx(currents(1e-6), abs=1e-5)


@pytest.mark.slow
def test_a_fusion_flips_the_parities_of_both_chains():
    link, pulse = np.diag([0.0, 1, 0], 1), Ramp(0.02, 30.0) - Ramp(0.02, 30.0, 30.0)
    gate = jb.evolve(kitaev([1.0, 0, 1]), [60.0], terms=[(link + link.T, pulse)], pairing={(1, 2): pulse}).gate()[-1]
    np.testing.assert_allclose(abs(gate[[1, 3], [0, 2]]) ** 2, np.sin(0.6) ** 2, atol=3e-3)


@pytest.mark.slow
def test_a_slow_ramp_of_a_closed_junction_arrives_in_the_levels_of_its_target():
    start, target, ramp = kitaev([1.0], 2.0), kitaev([1.0], 1.6), {(0, 1): Ramp(-0.4, 40.0)}
    np.testing.assert_allclose(
        abs(jb.evolve(start, [40.0], gate=ramp, target=target).propagator[-1]), np.eye(4), atol=1e-2
    )
    np.testing.assert_allclose(
        jb.simulate(start, [40.0], gate=ramp, occupations=target).occupations[-1], [1, 1, 0, 0], atol=2e-3
    )
