"""What is stationary in a large center, without a diagonalisation. Small ones are made to go the same way."""

import copy
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxbdg as jb
from jaxbdg._util import checks
from jaxbdg._util.sparse import to_dense
from jaxbdg.api import at_rest
from jaxbdg.periodic.ladder import plan as ladder
from jaxbdg.stationary import open_system, window
from jaxbdg.stationary.band import Band
from jaxbdg.system import junction as junctions

X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])


def line(length, cell, forward):
    links = scipy.sparse.kron(scipy.sparse.eye_array(length, k=1), forward)
    return scipy.sparse.kron(scipy.sparse.eye_array(length), cell) + links + links.conj().T


def disorder(size, strength=0.3):
    return scipy.sparse.diags_array(np.random.default_rng(size).uniform(-strength, strength, size))


def strip(length=40, gap=0.3, phase=1.0, mu=0.4, temperature=0.0, **options):
    """Two sites wide, in a magnetic field, between wide bands."""
    center = line(length, -X, -np.diag([1, np.exp(0.2j)])) + disorder(2 * length)
    leads = {
        "L": jb.WideBandLead(1.5, gap * jnp.exp(1j * phase), (0, 1), dynes=options.pop("dynes", 0.0)),
        "R": jb.WideBandLead(2.0, 0.3, (2 * length - 2, 2 * length - 1)),
    }
    return jb.Junction(center, leads, mu=mu, temperature=temperature, **options)


def clean_chain(length=81):
    """It has a level at 0 when it is cut off from its leads, and so has every other piece of it."""
    ends = np.eye(length)
    leads = {"L": jb.Lead(0, -1, 0.2 * np.exp(2j), -ends[:1]), "R": jb.Lead(0, -1, 0.2, -ends[-1:])}
    return jb.Junction(line(length, [[0]], [[-1]]), leads)


def majorana_wire(length=50, gap=0.0):
    cell, forward, ends = 1.8 * np.eye(2) + 0.8 * X, -np.eye(2) - 0.5j * Y, np.eye(length)
    leads = {
        "L": jb.Lead(cell - 0.8 * X - np.eye(2), forward.conj().T, gap * 1j * Y, 0.5 * np.kron(ends[:1], forward)),
        "R": jb.Lead(cell, forward, 0.4j * Y, np.kron(ends[-1:], forward.conj().T)),
    }
    pairing = scipy.sparse.kron(scipy.sparse.eye_array(length), 0.4j * Y)
    return jb.Junction(line(length, cell, forward) + disorder(2 * length, 0.1), leads, pairing=pairing, form="general")


def with_electrodes():
    pairing = np.zeros(80, complex)
    pairing[:4], pairing[-4:] = 0.3 * np.exp(1j), 0.3
    return strip(pairing=pairing, electrodes={"L": range(4), "R": range(76, 80)})


def dark_strip(length=45):
    """Only the even channel meets the normal leads, so the odd one is bound inside their continuum."""
    ends = np.kron(np.eye(length), [0.5, 0.5])
    return jb.Junction(
        line(length, -X, -np.eye(2)), {"L": jb.Lead(0, -1, 0, ends[:1]), "R": jb.Lead(0, -1, 0, ends[-1:])}
    )


DEVICES = {
    "strip": strip,
    "warm and broadened": functools.partial(strip, temperature=0.05, dynes=0.01),
    "clean chain": clean_chain,
    "majorana": majorana_wire,
    "electrodes": with_electrodes,
}


@pytest.fixture
def as_large(monkeypatch):
    """A function that makes every center count as too large to be diagonalised, from then on."""

    def begin(may_diagonalise=False):
        monkeypatch.setattr(open_system, "_SPARSE", 0)
        monkeypatch.setattr(ladder, "_ENERGIES", 0)
        monkeypatch.setattr(checks, "MOST_DENSE", 10)  # so that a junction keeps its sparse matrices
        if not may_diagonalise:
            monkeypatch.setattr(junctions, "_MOST_DENSE_WORK", 0)
            monkeypatch.delattr(open_system.OpenSystem, "diagonalised")

    return begin


def assert_same(ours, theirs, tolerance):
    for name in ("current", "density", "pairing", "bond_currents", "operators"):
        close = functools.partial(np.testing.assert_allclose, rtol=0, atol=tolerance, err_msg=name)
        jax.tree.map(close, getattr(ours, name), getattr(theirs, name))


@pytest.mark.parametrize("seed", range(3))
def test_a_band_solves_and_inverts_as_a_dense_matrix_does(seed):
    rng, size = np.random.default_rng(seed), 50 + seed
    near = np.abs(np.subtract.outer(*[rng.permutation(size)] * 2)) <= 2 + 6 * seed
    matrix = (rng.normal(size=(size, size, 2)) @ [1, 1j]) * near
    touched, sources = np.array([3]), rng.normal(size=(size, 2))
    band = Band.of(scipy.sparse.csr_array(matrix), scipy.sparse.csr_array(near), touched, 1e-13)
    green = np.linalg.inv(9j * np.eye(size) - matrix + 0.5j * np.diag(np.arange(size) == 3))
    np.testing.assert_allclose(band.inverse(9j, np.array([[-0.5j]])), green[near], atol=1e-13)
    np.testing.assert_allclose(
        band.solve(np.array([9j]), np.array([[[-0.5j]]]), sources)[0], green @ sources, atol=1e-13
    )


@pytest.mark.parametrize("name", DEVICES)
def test_the_equilibrium_is_that_of_the_levels(name, as_large):
    junction = DEVICES[name]()
    operators = {"apart": scipy.sparse.coo_array(([1j, -1j], ([4, 9], [9, 4])), (junction.sites,) * 2)}
    expected = jb.equilibrium(junction, operators=operators, tolerance=1e-8)
    as_large()
    state = jb.equilibrium(junction, operators=operators)
    assert_same(state, expected, 2e-7)
    with pytest.raises(ValueError, match="bound was not computed.*max_energy"):
        _ = state.bound


def test_the_shares_are_found_when_they_are_asked_for(as_large, monkeypatch):
    expected, diagonalised, calls = jb.equilibrium(strip()), open_system.OpenSystem.diagonalised, []
    as_large(may_diagonalise=True)
    monkeypatch.setattr(open_system.OpenSystem, "diagonalised", lambda self: calls.append(1) or diagonalised(self))
    state = jb.equilibrium(strip())
    assert "density" in repr(state) and not calls
    for same in (state, copy.deepcopy(state), jax.tree.map(lambda a, b: a + 0 * b, state, state)):
        assert_same(same.bound, expected.bound, 1e-7)
        assert_same(same.continuum, expected.continuum, 1e-6)


@pytest.mark.slow
def test_the_shares_and_a_traced_center_take_the_levels(as_large):
    def numbers(x):
        junction = strip(20, phase=x)
        moved = dataclasses.replace(junction, hamiltonian=to_dense(junction.hamiltonian) * x)
        return jnp.array([jb.equilibrium(junction).bound.density[3], jb.analysis.current_phase(moved, 0.2, lead="R")])

    expected = (numbers(1.0001) - numbers(0.9999)) / 2e-4
    as_large(may_diagonalise=True)
    np.testing.assert_allclose(jax.jacfwd(numbers)(1.0), expected, rtol=1e-3)
    solver = jb.prepare_stationary(jb.equilibrium, strip(20))
    state = jax.jit(lambda phase: solver(strip(20, phase=phase)))(1.0)
    np.testing.assert_allclose(state.bound.density[3], numbers(1.0)[0], atol=1e-6)


@pytest.mark.parametrize("name", ["strip", "clean chain", "electrodes"])
def test_the_current_phase_relation(name, as_large):
    junction, phases = DEVICES[name](), [0.3, -2.0]
    expected = [jb.equilibrium(junctions.with_phase(junction, "L", phase)).current["L"] for phase in phases]
    as_large()
    np.testing.assert_allclose(jb.analysis.current_phase(junction, phases), expected, rtol=0, atol=2e-7)


@pytest.mark.parametrize("junction", [strip(dynes=0.01), majorana_wire()])
def test_a_mean_current(junction, as_large):
    expected = jb.analysis.iv_curve(junction, [0.0, 0.35]).current
    as_large()
    np.testing.assert_allclose(jb.analysis.iv_curve(junction, [0.0, 0.35]).current, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("junction", "highest"),
    [(strip(90), 0.1), (clean_chain(201), 0.21), (majorana_wire(gap=0.3), 0.12), (dark_strip(90), 0.1)],
)
def test_the_levels_in_a_window_are_those_of_the_whole_search(junction, highest, as_large):
    every = jb.bound_states(junction)
    wanted = np.abs(every.energies) <= highest
    assert 0 < wanted.sum() < len(every) or highest > 0.2
    np.testing.assert_allclose(
        jb.bound_states(junction, max_energy=highest).energies, every.energies[wanted], atol=1e-10
    )
    as_large()
    levels = jb.bound_states(junction, max_energy=highest)
    np.testing.assert_allclose(levels.energies, every.energies[wanted], atol=1e-9)
    np.testing.assert_allclose(levels.central_weight, every.central_weight[wanted], atol=1e-6)


def test_degenerate_levels_are_all_found(as_large):
    copies = scipy.sparse.block_diag([line(30, [[0.01]], [[-1]])] * 9)
    as_large()
    energies = jb.bound_states(jb.Junction(copies, {}), max_energy=0.1).energies
    np.testing.assert_allclose(energies, np.repeat([-1, 1], 9) * (2 * np.sin(np.pi / 62) - 0.01), atol=1e-12)


def of_numbers(function):
    return lambda numbers: function(strip(**dict(zip(("gap", "phase", "mu", "temperature"), numbers))))


@pytest.mark.parametrize(
    "function",
    [
        lambda junction: jb.analysis.current_phase(junction, [0.5])[0],
        lambda junction: jb.equilibrium(junction).density[7],
        lambda junction: jb.bound_states(junction, max_energy=0.1).energies[-1],
        lambda junction: jb.analysis.iv_curve(junction, [1.3], tolerance=1e-5).current[0],
    ],
)
@pytest.mark.slow
def test_derivatives_agree_with_differences(function, as_large):
    numbers, direction, step = np.array([0.25, 1.0, 0.4, 0.03]), np.array([0.5, 3.0, 0.4, -0.3]), 1e-4
    above, below = (of_numbers(function)(numbers + way * step * direction) for way in (1, -1))
    as_large()
    slope = jax.grad(of_numbers(function))(numbers) @ direction
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=2e-3)


@pytest.mark.slow
def test_prepared_solvers_stay_in_the_band(as_large):
    moved = strip(gap=0.29, phase=1.03, mu=0.401)
    expected = jb.equilibrium(moved), jb.bound_states(moved, max_energy=0.1), jb.analysis.iv_curve(moved, [0.7])
    as_large()
    at_rest, curve = (
        jb.prepare_stationary(jb.equilibrium, strip()),
        jb.prepare_stationary(jb.analysis.iv_curve, strip(), [0.7]),
    )
    levels = jb.prepare_stationary(jb.bound_states, strip(), max_energy=0.1)
    solve = jax.jit(
        of_numbers(lambda junction: (at_rest(junction), levels(junction).energies, curve(junction, [0.7]).current))
    )
    state, energies, current = solve(np.array([0.29, 1.03, 0.401]))
    assert_same(state, expected[0], 1e-6)
    np.testing.assert_allclose(energies, expected[1].energies, atol=1e-8)
    np.testing.assert_allclose(current, expected[2].current, rtol=1e-3)
    with pytest.raises(ValueError, match="changed hamiltonian"):
        at_rest(dataclasses.replace(moved, hamiltonian=1.01 * moved.hamiltonian))


def test_what_needs_a_diagonalisation_is_refused_with_the_remedy(as_large, monkeypatch):
    junction = strip()
    as_large()
    calls = [
        lambda: jb.bound_states(junction),
        lambda: jb.equilibrium(junction, filling={0: 0.5}),
        lambda: jb.equilibrium(junction, interaction=jb.Hubbard(-1.0)),
        lambda: jb.steady_state(junction, bias={"L": 0.5}),
        lambda: jb.analysis.iv_curve(junction, [0.5], gate={3: jb.pulses.Sine(0.1, 1.0)}),
        lambda: jb.simulate(junction, [1.0]),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="Diagonalising it would take hours.*bound_states with max_energy"):
            call()
    with pytest.raises(ValueError, match="traced or changed hamiltonian"):
        jax.grad(lambda x: jb.equilibrium(dataclasses.replace(junction, pairing=x)).density[0])(0.1)
    with pytest.raises(ValueError, match="max_energy must"):
        jb.bound_states(junction, max_energy=0)
    monkeypatch.setattr(ladder, "_MOST_WORK", 1e4)
    with pytest.raises(ValueError, match="biases: at 0.5, a center of 80 orbitals would take hours"):
        jb.analysis.iv_curve(junction, [0.5])
    monkeypatch.setattr(at_rest, "_MOST_BAND_WORK", 10)
    with pytest.raises(ValueError, match="equilibrium would take hours. Use a coarser lattice"):
        jb.equilibrium(junction)
    monkeypatch.setattr(window, "_MOST_WORK", 10)
    with pytest.raises(ValueError, match="max_energy: too many levels.*Lower it"):
        jb.bound_states(junction, max_energy=1.0)
