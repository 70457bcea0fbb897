"""Derivatives of what is stationary, by the numbers of the junction and of its drive."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from referees import closed_forms, ladder

import jaxbdg as jb
from jaxbdg.analysis import current_phase, iv_curve
from jaxbdg.models import chain, dot, kitaev, point_contact, rashba
from jaxbdg.pulses import Sine

slow = pytest.mark.slow


def flat(state):
    parts = jnp.array(list(state.current.values())), state.density, state.pairing.real, state.bond_currents
    return jnp.concatenate(parts)


def at_rest(junction, **options):
    state = jb.equilibrium(junction, tolerance=1e-10, **options)
    return jnp.append(flat(state), flat(state.bound))


def steady(junction, **options):
    return flat(jb.steady_state(junction, **options))


def differences(function, point, step):
    steps = step * np.eye(len(point))
    return np.stack([np.subtract(function(point + one), function(point - one)) / (2 * step) for one in steps], -1)


def andreev_level(transmission, phase):
    return jnp.sqrt(1 - transmission * jnp.sin(phase / 2) ** 2)


@slow
def test_a_contact_has_the_curvature_of_its_closed_form():
    def level(point):
        return jb.bound_states(point_contact(point[0], phase=point[1])).energies[1]

    point = np.array([0.8, 1.0])
    np.testing.assert_allclose(jax.hessian(level)(point), jax.hessian(lambda p: andreev_level(*p))(point), atol=1e-8)


@pytest.mark.slow
def test_the_supercurrent_of_a_warm_contact_has_the_slopes_of_its_closed_form():
    def expected(point):
        transmission, phase, temperature = point
        energy, slope = jax.value_and_grad(andreev_level, 1)(transmission, phase)
        return 2 * slope * jnp.tanh(energy / (2 * temperature))

    point = np.array([0.9, 2.0, 0.2])
    slopes = jax.jacfwd(lambda p: current_phase(point_contact(p[0], temperature=p[2]), p[1]))(point)
    np.testing.assert_allclose(slopes, jax.jit(jax.grad(expected))(point), atol=1e-6)
    point[0] = 1  # where the slope of its level by the transmission is infinite
    slopes = jax.jacfwd(lambda p: current_phase(point_contact(p[0], temperature=p[2]), p[1]))(point)
    np.testing.assert_allclose(slopes, jax.jit(jax.grad(expected))(point), atol=1e-4)


@slow
def test_a_subgap_current_has_the_slopes_of_the_referee_in_proportion():
    point = np.array([0.01, 0.55, 0.9])
    slopes = jax.grad(lambda p: iv_curve(point_contact(p[0], gap=(p[2], 1)), p[1:2]).current[0])(point)
    expected = differences(lambda p: ladder.current(p[0], p[1], (p[2], 1)), point, 1e-6)
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


@slow
def test_the_conductance_at_zero_bias_is_that_of_blonder_tinkham_and_klapwijk():
    """All Fermi levels coincide there, and each moves in its own way."""
    slope = jax.jvp(lambda bias: steady(point_contact(0.8, gap=(0, 1)), bias={"L": bias})[0], (0.0,), (1.0,))[1]
    assert slope == pytest.approx(closed_forms.btk_conductance(0, 0.5) / np.pi, abs=1e-5)


def two_leads(level, mu):
    return jb.Junction(level, {"N": jb.WideBandLead(0.4, 0, 0, mu=mu), "S": jb.WideBandLead(0.9, 1, 0)})


def with_new_bond(hopping, coupling):
    """A hopping and a coupling that are 0 at the planned point."""
    plain = chain(3, level=0.2, phase=1.0, lead_hopping=2.0)
    left = replace(plain.leads["L"], coupling=plain.leads["L"].coupling + coupling * np.eye(3)[1:2])
    hamiltonian = plain.hamiltonian + hopping * (np.eye(3, k=2) + np.eye(3, k=-2))
    return replace(plain, hamiltonian=hamiltonian, leads={**plain.leads, "L": left})


def spins(zeeman, phase):
    """Levels that are degenerate in spin, and are split by the field."""
    leads = {"L": jb.WideBandLead(1, jnp.exp(1j * phase), (0, 1)), "R": jb.WideBandLead(1, 1, (0, 1))}
    return jb.Junction(0.2 * np.eye(2) + zeeman * np.array([[0, 1], [1, 0]]), leads, form="general", temperature=0.2)


def spin_of_levels(zeeman, phase):
    state = jb.equilibrium(spins(zeeman, phase), tolerance=1e-10, operators={"x": [[0, 1], [1, 0]]})
    return jnp.append(jb.bound_states(spins(zeeman, phase)).energies, state.bound.operators["x"])


CASES = {
    "entries that are 0, and a filling": (lambda p: at_rest(with_new_bond(*p), filling={0: 0.3})[:2], [0, 0]),
    "degenerate levels": (lambda p: spin_of_levels(*p), [0, 1]),
    "Majorana levels that cross": (lambda p: jb.bound_states(kitaev(phase=p[0], link=p[1])).energies, [np.pi, 0.5]),
    "a lead's own mu": (lambda p: at_rest(two_leads(*p)), [0.3, 0]),
    "general leads": (
        lambda p: iv_curve(rashba(1, hopping=1, zeeman=p[0], mu=p[1]), [0.83], tolerance=1e-6).current,
        [0.3, 1.5],
    ),
    "a tone": (
        lambda p: iv_curve(point_contact(0.5, dynes=0.1), [1.5], bias={"L": Sine(*p)}, tolerance=1e-6).current,
        [0.4, 2**0.5],
    ),
    "a Shapiro step": (
        lambda p: steady(point_contact(0.8, phase=p[0], dynes=0.05), bias={"L": p[1] + Sine(0.5, 2 * p[1])}),
        [0.4, 0.75],
    ),
    "a pairing of the center that is 0": (
        lambda p: steady(replace(dot(level=0.2, dynes=0.1), pairing=1j * p[0]), bias={"L": 1.7}, tolerance=1e-4),
        [0],
    ),
    "narrow levels": (lambda p: steady(dot(level=p[0], gamma=0.1), bias={"L": 0.21}, tolerance=1e-5), [0.2]),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_slopes_are_those_of_differences(name):
    function, point = CASES[name][0], np.array(CASES[name][1], float)
    np.testing.assert_allclose(jax.jacfwd(function)(point), differences(function, point, 1e-4), atol=1e-5, rtol=2e-4)


DARK = np.array([[0.1, 0.5, 0.5], [0.5, -0.4, 0], [0.5, 0, -0.4]])
REFUSED = {
    "jit or vmap.*prepare_stationary": lambda x: jax.vmap(lambda y: jb.equilibrium(dot(level=y)))(x * np.ones(2)),
    "junction holds a JAX tracer": lambda x: jb.equilibrium(dot(level=x), interaction=jb.Hubbard(1.0)),
    "junction holds a JAX tracer.*run in time": lambda x: iv_curve(dot(level=x), [1.0], t_max=20),
    "filling of levels that dynes damps": lambda x: jb.equilibrium(dot(level=x, dynes=0.1), filling={0: 0.5}),
    r"leads\['L'\].dynes is traced, and is 0": lambda x: iv_curve(point_contact(0.5, dynes=0 * x), [2.5]),
    r"leads\['L'\].gap is traced, and is 0": lambda x: iv_curve(point_contact(0.5, gap=(0 * x, 1)), [2.5]),
    "on a Shapiro step": lambda x: iv_curve(point_contact(0.5), [x], bias={"L": Sine(0.1, 2.0)}, tolerance=0.1),
    "neither a lead nor the drive reaches": lambda x: jb.steady_state(
        jb.Junction(x * DARK, dot().leads), bias={"L": 2.5}, tolerance=0.1
    ),
    "gamma must be 0 or more": lambda x: dot(gamma=-x),
    "hamiltonian must be Hermitian": lambda x: jb.Junction(x * np.eye(2, k=1), {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_derivative_is_refused_by_name(message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.jvp(REFUSED[message], (1.0,), (1.0,))
