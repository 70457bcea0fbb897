"""The gate that an `Evolution` gives, against the many-body problem in Fock space."""

import copy
from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.linalg
from referees.random_junctions import hermitian, matrix
from referees.single import Fock

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Sine
from jaxbdg.results.gates import many_body_gate, mean_fidelity


def closed(rng, form, sites, far=0.0):
    """A center without leads. All but its first two fermions are so `far` from zero."""
    pairing, inner = matrix(rng, sites, sites), 1 if form == "singlet" else 2
    normal = hermitian(rng, sites) + far * np.diag(np.arange(sites) >= inner)
    return jb.Junction(normal, {}, pairing=pairing + (1 if form == "singlet" else -1) * pairing.T, form=form)


def both_gates(junction, term, pulse):
    evolution = jb.evolve(junction, [6.0], terms=[(term, pulse)], tolerance=1e-6)
    levels = jb.bound_states(junction)
    return evolution, Fock(junction).gate(levels, len(levels) // 2 + np.arange(2), term, pulse, 6.0)


@pytest.mark.parametrize(("form", "sites"), [("singlet", 1), pytest.param("general", 2, marks=pytest.mark.slow)])
def test_the_gate_is_that_of_fock_space_up_to_one_phase(form, sites):
    rng = np.random.default_rng(1)
    evolution, exact = both_gates(closed(rng, form, sites), 2 * hermitian(rng, sites), Sine(0.9, 1.7))
    gate = np.asarray(evolution.gate()[0])
    assert abs(exact[1, 0]) > 0.1 and (form == "singlet" or abs(exact[3, 2]) > 0.1)
    np.testing.assert_allclose(gate * np.vdot(gate, exact) / 4, exact, atol=1e-5)
    for target, qubit in ((exact, "pair"), (1j * exact[:2, :2], "pair"), (exact[2:, 2:], "spin")):
        assert evolution.fidelity(target, qubit)[0] == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "sites"), [("singlet", 2), ("general", 4)])
def test_the_fidelity_under_strong_leakage_is_that_of_fock_space(form, sites):
    rng, pulse = np.random.default_rng(2), Gaussian(1.5, 3.0, 0.4)
    junction, term = replace(closed(rng, form, sites, 1.0), temperature=0.7), hermitian(rng, sites)
    evolution, levels = jb.evolve(junction, [6.0], terms=[(term, pulse)], tolerance=1e-5), jb.bound_states(junction)
    upper = len(levels) // 2 + np.arange(2)
    for qubit, states in (("pair", slice(2)), ("spin", slice(2, 4)), ("pair", slice(4))):
        target = scipy.linalg.expm(1j * hermitian(rng, states.stop - (states.start or 0)))
        exact = Fock(junction).fidelity(levels, upper, term, pulse, 6.0, target, states)
        assert evolution.fidelity(target, qubit)[0] == pytest.approx(exact, abs=3e-5)


def leaking_dot(gate, cells=40):
    """The fidelity of the identity after a gate of length 1 on LEAKING, from finite leads and Wick's theorem."""
    bonds, is_dot = (
        np.where(abs(np.arange(2 * cells) - cells + 0.5) < 1, 0.5**0.5, 1),
        np.arange(2 * cells + 1) == cells,
    )
    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    at_rest = np.kron(z, np.diag(bonds, 1) + np.diag(bonds, -1) + 0.2 * np.diag(is_dot)) + np.kron(x, np.diag(~is_dot))
    vectors, lower = np.linalg.eigh(at_rest)[1], 2 * cells
    rows = (vectors.T @ scipy.linalg.expm(-1j * (at_rest + gate * np.kron(z, np.diag(is_dot)))) @ vectors)[lower:][:2]
    total = 0
    for basis in (np.linalg.eigh(pauli)[1][:, ::way] for pauli in (x, 1j * x @ z, z) for way in (1, -1)):
        filled = np.column_stack([rows[:, :lower], rows[:, lower : lower + 2] @ basis[:, 0]])
        seen = basis.conj().T @ filled @ filled.conj().T @ basis
        total += (seen[0, 0] - np.linalg.det(seen)).real / 6
    return total


LEAKING = jb.models.dot(level=0.2, lead_hopping=1.0)


def test_a_leaking_fidelity_has_the_fermi_sea_of_its_own_drive():
    evolutions = [
        jb.evolve(LEAKING, [1.0], gate={0: lambda t: height + 0 * t}, max_energy=1.0)  # noqa: B023
        for height in (1.5, 3.0)
    ]
    found = [evolution.fidelity(np.eye(2))[0] for evolution in evolutions]
    np.testing.assert_allclose(found, [leaking_dot(1.5), leaking_dot(3.0)], atol=1e-3)
    with pytest.raises(ValueError, match="Ask the original evolution"):
        jax.tree.map(np.asarray, evolutions[1]).fidelity(np.eye(2))
    np.testing.assert_array_equal(copy.deepcopy(evolutions[1]).propagator, evolutions[1].propagator)


@pytest.mark.slow
def test_a_program_has_the_fermi_sea_if_the_prepared_drive_leaks_and_else_warns():
    def program(prepared):
        solver = jb.prepare_evolution([LEAKING] * 2, [1.0], gate={0: prepared}, max_energy=1.0, time_step=0.01)
        return lambda gate: solver(gate={0: gate}).fidelity(np.eye(2))[1, 0]

    value, slope = jax.jit(jax.value_and_grad(program(3.0)))(2.5)
    assert value == pytest.approx(leaking_dot(2.5), abs=1e-3)
    assert slope == pytest.approx((leaking_dot(2.501) - leaking_dot(2.499)) / 0.002, abs=2e-3)
    gentle = program(0.1)
    assert gentle(2.5) == pytest.approx(leaking_dot(2.5), abs=1e-3)
    with pytest.warns(jb.AccuracyWarning, match="Fermi sea"):
        jax.jit(gentle)(2.5).block_until_ready()
        jax.effects_barrier()


@pytest.mark.slow
def test_under_broadening_the_ground_state_stays_and_each_spin_of_a_pair_decays():
    evolution = jb.evolve(jb.models.dot(level=0.2, gamma=0.4, phase=2.8, dynes=4e-3), [200.0])
    stays = float(abs(evolution.propagator[-1, 1, 1])) ** 2
    assert stays < 0.7 and evolution.fidelity(np.eye(2), rotating=True)[0] == pytest.approx(
        (1 + stays**2) / 2, abs=5e-3
    )


def test_the_fidelity_of_many_levels_is_that_of_their_gate_unless_they_leak():
    rng = np.random.default_rng(4)
    evolution = jb.evolve(closed(rng, "singlet", 3), [1.0], terms=[(hermitian(rng, 3), 1.0)])
    target = scipy.linalg.polar(evolution.gate([3, 4, 5])[0])[0]
    assert evolution.fidelity(target, levels=[3, 4, 5]) > 0.999 > 0.9 > evolution.fidelity(np.eye(64), levels=[3, 4, 5])
    evolution = jb.evolve(closed(rng, "singlet", 4), [1.0], terms=[(hermitian(rng, 4), 1.0)])
    with pytest.raises(ValueError, match="at most 4 quasiparticles"):
        evolution.fidelity(np.eye(64), levels=[4, 5, 6])


@pytest.mark.parametrize("is_singlet", [True, False])
@pytest.mark.parametrize("pairs", [1, 2, 3])
def test_gates_multiply_as_their_propagators_do(is_singlet, pairs):
    rng, sign = np.random.default_rng(pairs), 1 if is_singlet else -1

    def propagator():
        normal, pairing = hermitian(rng, pairs), matrix(rng, pairs, pairs)
        pairing = pairing + sign * pairing.T
        return scipy.linalg.expm(3j * np.block([[normal, pairing], [sign * pairing.conj(), -normal.conj()]]))

    first, second = propagator(), propagator()
    gates = many_body_gate(np.array([first, second, second @ first]), is_singlet)
    assert mean_fidelity(gates[1] @ gates[0], gates[2]) == pytest.approx(1, abs=1e-12)
    assert mean_fidelity(gates[0], gates[2]) < 0.99 or len(gates[0]) == 2


@pytest.mark.parametrize(("is_singlet", "power"), [(True, 1 / 2), (False, 1 / 4)])
@pytest.mark.parametrize("kept", [0.8, 0.0])
def test_a_leak_is_a_power_of_the_determinant_and_takes_no_library_call(is_singlet, power, kept):
    """A large stack could hang in LAPACK: see `test_dense.py`."""
    leak = scipy.linalg.expm(0.1 * hermitian(np.random.default_rng(3), 2) - 0.3 * np.eye(2))
    positive = scipy.linalg.block_diag(*[np.diag([kept, 1]) @ leak @ np.diag([kept, 1])] * 2) + 0j
    gate = many_body_gate(positive, is_singlet)
    assert np.linalg.norm(gate, 2) == pytest.approx(abs(np.linalg.det(positive)) ** power, abs=1e-12)
    assert "lapack" not in jax.jit(many_body_gate, static_argnums=1).lower(positive, is_singlet).as_text()


def test_the_fidelity_is_the_mean_over_the_six_poles_of_the_sphere():
    gate = 0.5 * matrix(np.random.default_rng(0), 2, 2)
    poles = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 2**0.5
    overlaps = np.einsum("ka,ab,kb->k", poles.conj(), gate, poles)
    assert mean_fidelity(gate, np.eye(2)) == pytest.approx((abs(overlaps) ** 2).mean())


@pytest.mark.slow
def test_the_fidelity_has_true_gradients_and_its_frame_rotates():
    dot = jb.models.dot(level=0.3, phase=2.0)
    solver = jb.prepare_evolution(dot, [8.0], gate={0: Sine(0.3, 0.9)})
    assert solver().fidelity(np.eye(4), rotating=True)[0] == pytest.approx(1) != solver().fidelity(np.eye(4))[0]

    def fidelity(knobs):
        return solver(gate={0: Sine(*knobs)}).fidelity([[0, 1], [1, 0]], rotating=True)[0]

    knobs = np.array([0.3, 0.9])
    differences = [(fidelity(knobs + step) - fidelity(knobs - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(fidelity))(knobs), differences, atol=1e-7)


def test_a_gate_refuses_what_it_cannot_mean():
    junction = closed(np.random.default_rng(1), "singlet", 1)
    evolution = jb.evolve(junction, [1.0])
    for call, words in [
        (lambda: evolution.gate(0), r"upper levels, among \[1\]"),
        (lambda: evolution.gate([1, 1]), "different upper levels"),
        (lambda: evolution.fidelity(np.eye(3)), "2 x 2, or 4 x 4"),
        (lambda: evolution.fidelity([[1, -1j], [-1j, 1]]), "unitary"),
        (lambda: evolution.fidelity(np.eye(2), "flux"), "qubit must be"),
        (replace(evolution, starts_in_levels=False).gate, "Leave out initial"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
