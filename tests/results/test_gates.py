"""The gate that an `Evolution` gives, against the many-body problem in Fock space."""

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
@pytest.mark.parametrize(("form", "sites"), [("singlet", 3), ("general", 4)])
def test_leakage_costs_the_fidelity_that_it_does_in_fock_space(form, sites):
    rng = np.random.default_rng(2)
    evolution, exact = both_gates(closed(rng, form, sites, 3.0), hermitian(rng, sites), Gaussian(0.5, 3.0, 0.3))
    for qubit, states in (("pair", slice(2)), ("spin", slice(2, 4))):
        target = scipy.linalg.polar(exact[states, states])[0]
        missed = 1 - mean_fidelity(exact[states, states], target)
        assert missed > 2e-3 and 1 - evolution.fidelity(target, qubit)[0] == pytest.approx(missed, rel=0.03)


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
