from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from referees import random_junctions
from referees.finite import Finite

import jaxbdg as jb
from jaxbdg.pulses import Ramp, Sine

FREQUENCIES = np.array([0.05, 0.5, 1.45, 1.7, 2.3])  # below, between and above the thresholds


def matrix(junction, z, **options):
    values = jb.admittance(junction, z, **options).values
    return jnp.array([[values[a][b] for b in junction.leads] for a in junction.leads])


def wide_dot(phase=2.0, temperature=0.0, gap=1.0, dynes=0.0):
    left, right = (
        jb.WideBandLead(1.2, gap * jnp.exp(1j * phase), 0, dynes=dynes),
        jb.WideBandLead(0.8, 1, 0, dynes=dynes),
    )
    return jb.Junction(0.3, {"L": left, "R": right}, temperature=temperature)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), 1, 2])
def test_random_junctions_match_kubos_sum_over_finite_leads(seed):
    junction, z = replace(random_junctions.junction(np.random.default_rng(seed)), temperature=0.4), 0.9 + 0.8j
    np.testing.assert_allclose(matrix(junction, z), Finite(junction, 40).admittance(z), atol=2e-6)


@pytest.mark.parametrize("occupation", [0.5, 1.0])
def test_a_filling_matches_finite_leads(occupation):
    junction, z = jb.models.dot(level=0.25, phase=2.3, lead_hopping=1.5), 0.7 + 0.4j
    level = jb.bound_states(junction).energies[1]

    def change(energies):
        return occupation * np.sign(energies) * (np.abs(np.abs(energies) - level) < 1e-6)

    np.testing.assert_allclose(
        matrix(junction, z, filling={1: occupation}), Finite(junction, 70).admittance(z, change), atol=2e-6
    )


@pytest.mark.parametrize(
    "junction",
    [wide_dot(), wide_dot(temperature=0.3), jb.models.chain(3, phase=2.0, lead_hopping=2.0, temperature=0.1)],
    ids=["cold", "warm", "chain"],
)
def test_real_frequencies_are_the_limit_of_complex_ones_with_undamped_levels(junction):
    above = matrix(junction, FREQUENCIES + 1e-4j * np.arange(1, 5)[:, None])
    np.testing.assert_allclose(matrix(junction, FREQUENCIES), np.array([4, -6, 4, -1]) @ above, atol=2e-6)


def test_the_low_frequency_limit_is_the_josephson_inductance():
    currents = jb.analysis.current_phase(wide_dot(), [-1e-3, 1e-3], tolerance=1e-10)
    assert matrix(wide_dot(), 1e-4)[0, 0] * 1e-4 == pytest.approx(-2j * np.diff(currents)[0] / 2e-3, abs=1e-6)


def test_the_pair_transition_of_a_point_contact_has_its_known_strength():
    """The residue is the square of the current's matrix element, Δ² D sqrt(1 - D) sin²(φ / 2) / E."""
    transmission, phase, width = 0.8, 2.2, 1e-6
    level = np.sqrt(1 - transmission * np.sin(phase / 2) ** 2)
    element = transmission * np.sqrt(1 - transmission) * np.sin(phase / 2) ** 2 / level
    values = matrix(jb.models.point_contact(transmission, phase=phase), 2 * level + 1j * width)
    assert values[0, 0].real * width == pytest.approx(element**2 / (2 * level), rel=1e-4)
    np.testing.assert_allclose(values, values[0, 0] * np.array([[1, -1], [-1, 1]]), rtol=1e-6)


@pytest.mark.parametrize(
    ("transmission", "phase", "tolerance"), [(3e-5, 1.0, 1e-6), (1e-3, 0.1, 1e-3), (1e-6, 1.0, 1e-3)]
)
def test_a_tunnel_junction_absorbs_only_beyond_twice_its_gap_and_in_proportion(transmission, phase, tolerance):
    """The quasiparticle current and its term in cos φ, as integrals over the densities of states."""
    z = np.array([1.2, 1.8, 2.2, 3.0])
    found = jb.admittance(jb.models.point_contact(transmission, phase=phase), z, tolerance=tolerance)
    angles = np.pi * (np.arange(400) + 0.5) / 400
    energies = z[:, None] / 2 + (z[:, None] / 2 - 1) * np.cos(angles) * (z[:, None] > 2)
    others = z[:, None] - energies
    right = ((energies * others - np.cos(phase)) / np.sqrt((energies + 1) * (others + 1))).mean(axis=1) / z * (z > 2)
    values = np.asarray(found.values["L"]["L"])
    assert (abs(values.real - transmission * right) <= found.error + transmission**2).all()
    assert (found.error <= np.maximum(tolerance * abs(values), 1e-10)).all()


def test_many_frequencies_are_taken_in_chunks(monkeypatch):
    z = np.linspace(-2.1, 3, 5) + 0.1j
    whole = jb.admittance(jb.models.dot(phase=1.0), z).values["L"]["R"]
    monkeypatch.setattr(jb.api.admittance, "_AT_ONCE", 2)
    np.testing.assert_allclose(jb.admittance(jb.models.dot(phase=1.0), z).values["L"]["R"], whole, atol=1e-12)


def test_a_normal_point_contact_is_a_resistor():
    np.testing.assert_allclose(matrix(jb.models.point_contact(0.3, gap=0), [1e-3, 2, 1j])[0, 0], 0.3 / np.pi, atol=1e-6)


def test_shapes_and_negative_frequencies():
    response = jb.admittance(wide_dot(), [[0.5 + 0.1j, -0.5 + 0.1j]])
    ((positive, negative),) = response.values["L"]["R"]
    assert positive == pytest.approx(negative.conj()) and response.error.shape == (1, 2) and "values" in repr(response)


@pytest.mark.slow
def test_a_weak_tone_in_a_run_draws_it():
    junction, times = wide_dot(dynes=0.2, temperature=0.1), 50 + 2 * np.pi / 1.3 * np.arange(32) / 32
    tone = Ramp(1.0, 10.0) * Sine(0.01, 1.3, np.pi / 2)
    result = jb.simulate(junction, times, bias={"L": tone}, tolerance=1e-5)
    drawn = [2 * np.mean(result.current[lead] * np.exp(1.3j * times)) / 0.01 for lead in "LR"]
    np.testing.assert_allclose(drawn, matrix(junction, 1.3)[:, 0], atol=1e-3)


def test_a_large_center_is_solved_in_its_band():
    """A clean wire that continues its leads is no barrier, however long."""
    wire = jb.models.chain(400, hopping=1.0, gap=0, gamma=2.0, lead_hopping=1.0)
    assert abs(matrix(wire, 1e-3)[1, 0]) == pytest.approx(1 / np.pi, abs=1e-5)


def spinful(field):
    zeeman = field * np.array([[1.0, 0], [0, -1]])
    leads = {"L": jb.WideBandLead(1.2, np.exp(2j), (0, 1)), "R": jb.WideBandLead(0.8, 0.8, (0, 1))}
    return jb.Junction(0.3 * np.eye(2) + zeeman + field * np.eye(2), leads, temperature=0.3, form="general")


@pytest.mark.parametrize("field", [1e-10, 1e-7, 1e-5, 1e-3])
@pytest.mark.slow
def test_levels_that_nearly_coincide(field):
    above = matrix(spinful(field), FREQUENCIES[1:3] + 1e-4j * np.arange(1, 5)[:, None])
    np.testing.assert_allclose(matrix(spinful(field), FREQUENCIES[1:3]), np.array([4, -6, 4, -1]) @ above, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "numbers"),
    [
        (lambda x: matrix(wide_dot(*x[:3]), FREQUENCIES * x[3], tolerance=1e-8), [2.0, 0.2, 0.9, 1.0]),
        (lambda x: matrix(spinful(x[0]), FREQUENCIES[1:3], tolerance=1e-8), [0.0]),
    ],
    ids=["moving edges and poles", "degenerate levels"],
)
def test_derivatives_match_differences(function, numbers):
    numbers, steps = np.array(numbers), 1e-5 * np.eye(len(numbers))
    differences = np.stack([function(numbers + step) - function(numbers - step) for step in steps], axis=-1) / 2e-5
    np.testing.assert_allclose(jax.jacfwd(function)(numbers), differences, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    "junction",
    [wide_dot(), jb.models.dot(phase=2.0), jb.models.dot(phase=2.25), jb.models.dot(level=0.3, phase=2.5)],
)
def test_a_frequency_on_a_transition_gets_a_warning_and_no_other(junction):
    """Rounding can leave a panel without width there, as it does for the last three."""
    with pytest.warns(jb.AccuracyWarning, match="transition") as caught:
        jb.admittance(junction, 2 * jb.bound_states(junction).energies[1])
    assert {warning.category for warning in caught} == {jb.AccuracyWarning}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.admittance(wide_dot(), [0.0, 1.0]), "frequencies holds 0"),
        (lambda: jb.admittance(wide_dot(), 1 - 1j), "below the real axis"),
        (lambda: jb.admittance(wide_dot(), []), "empty"),
        (lambda: jb.admittance(wide_dot(), np.nan), "frequencies contains NaN"),
        (lambda: jb.admittance(jb.Junction(0.0, {}), 1.0), "no lead"),
        (lambda: jb.admittance(wide_dot(), 1.0, filling={2: 1.0}), "filling"),
        (lambda: jb.admittance(wide_dot(dynes=0.1), 1.0, filling={1: 1.0}), "dynes damps"),
        (lambda: jax.jit(lambda z: jb.admittance(jb.models.dot(), z))(1.0), "jit and vmap"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
