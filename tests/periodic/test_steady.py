from dataclasses import replace

import numpy as np
import pytest
from referees import closed_forms
from scipy.integrate import quad
from scipy.special import jv

import jaxbdg as jb
from jaxbdg.models import chain, dot, kitaev, point_contact, rashba
from jaxbdg.periodic import lattice
from jaxbdg.pulses import Gaussian, Sine, Step


def current(junction, bias, tolerance=1e-6):
    return float(jb.steady_state(junction, bias={"L": bias}, tolerance=tolerance).current["L"])


def flat(state):
    parts = np.transpose(list(state.current.values())), state.density, state.pairing, state.bond_currents
    return np.concatenate(parts, axis=-1)


def quartet(phase):
    gaps = {"L": np.exp(1j * phase), "R": 1, "M": 1}
    return jb.Junction(0.1, {name: jb.WideBandLead(rate, gaps[name], 0) for name, rate in zip(gaps, (1, 0.8, 1.2))})


@pytest.mark.parametrize(
    ("junction", "bias", "expected"),
    [
        (point_contact(0.99), 0.1, 0.52547836),
        pytest.param(point_contact(0.6), 0.8 + Sine(0.3, 0.5**0.5), 0.12737469, marks=pytest.mark.slow),
    ],
)
def test_mean_currents_with_more_sidebands_than_the_referee_takes(junction, bias, expected):
    """The values are from Floquet-Keldysh theory as in `referees.floquet`, the second on two axes of sidebands."""
    state = jb.steady_state(junction, bias={"L": bias})
    assert state.current["L"] == pytest.approx(expected, abs=1e-6) and state.error <= 1e-6


@pytest.mark.parametrize(
    ("junction", "drive", "end", "left"),
    [
        (dot(level=0.2, phase=1.0, dynes=0.1), {"bias": {"R": 0.7 + Sine(0.3, 0.7, 1)}, "gate": {0: 0.2}}, 60, 0),
        pytest.param(dot(level=0.2, phase=1.0), {"bias": {"L": 0.8}}, 300, 1e-3, marks=pytest.mark.slow),
        pytest.param(rashba(1, hopping=1, zeeman=0.3, mu=1.5), {"bias": {"L": 0.8}}, 120, 1e-3, marks=pytest.mark.slow),
        pytest.param(
            chain(2, dynes=0.1),
            {"bias": {"L": 0.8, "R": -0.3}, "gate": {0: Sine(0.3, 2**0.5)}},
            60,
            0,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_late_transients_approach_it(junction, drive, end, left):
    """Without broadening, a transient that fades as a power of the time is `left`."""
    times = np.linspace(end - 5, end, 21)
    state, result = jb.steady_state(junction, **drive, tolerance=1e-4), jb.simulate(junction, times, **drive)
    np.testing.assert_allclose(flat(state.at(times)), flat(result), atol=1e-3 + left)


PERIODIC = {
    "peierls": {"peierls": {(0, 1): 0.3 + Sine(0.4, 1.3)}},
    "pairing": {"pairing": {0: 0.2j + Sine(0.2 + 0.1j, 1.3)}, "bias": {"L": 0.65}},
    "terms": {"terms": [([[1, 1j], [-1j, 0]], 0.1 + Sine(0.3, 1.3, 1))]},
    "function": {"bias": {"L": lambda t: 0.65 + 0.3 * np.sin(1.3 * t) ** 3 + 0.2 * np.cos(2.6 * t + 1)}},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PERIODIC)
def test_every_periodic_drive_of_a_run_has_its_late_state(name):
    junction, times = chain(2, level=0.2, dynes=0.3, phase=1.0, temperature=0.1), np.linspace(45, 50, 6)
    state = jb.steady_state(junction, **PERIODIC[name], period=2 * np.pi / 1.3, tolerance=1e-4)
    np.testing.assert_allclose(flat(state.at(times)), flat(jb.simulate(junction, times, **PERIODIC[name])), atol=1e-3)


def test_a_function_with_its_period_is_its_sines():
    junction, options = dot(level=0.2, dynes=0.1), {"tolerance": 1e-3}
    sampled = jb.steady_state(junction, gate={0: lambda t: np.sin(t + 1) ** 2}, period=np.pi, **options)
    exact = jb.steady_state(junction, gate={0: Sine(1, 1, 1) * Sine(1, 1, 1)}, **options)
    np.testing.assert_allclose(flat(sampled.at([0.0, 1.0])), flat(exact.at([0.0, 1.0])), atol=1e-9)


def test_the_ladder_and_the_sidebands_agree_under_a_tone_with_two_harmonics():
    """Such a tone is not the same backward in time. A gate of 0 leaves the ladder."""
    junction, tone = dot(level=0.3, gamma=(1, 2), gap=(0, 1), dynes=0.05), {"L": Sine(0.6, 0.9) + Sine(0.8, 1.8, 1.0)}
    first, second = (
        jb.analysis.iv_curve(junction, [0.7], bias=tone, gate=gate, tolerance=1e-5) for gate in ({}, {0: 0})
    )
    assert first.current == pytest.approx(second.current, rel=2e-5)


def test_harmonics_add_up_to_the_curve_and_the_curve_to_the_means():
    state = jb.steady_state(dot(level=0.3, phase=1.0), bias={"L": -0.6}, operators={"n": [[2.0]]})
    assert state.period == pytest.approx(np.pi / 0.6) and state.frequencies[:3] == pytest.approx([0, 1.2, 2.4])
    times, amplitudes = state.period * np.arange(64) / 64, state.harmonics["R"]
    curve = 2 * (np.exp(1j * np.outer(times, state.frequencies)) @ amplitudes).real - amplitudes[0].real
    np.testing.assert_allclose(curve, state.at(times).current["R"], atol=1e-12)
    np.testing.assert_allclose(flat(state.at(times)).mean(axis=0), flat(state), atol=1e-6)
    assert state.operators["n"] == pytest.approx(float(2 * state.density[0])) and "period 5.23599" in repr(state)
    assert state.plot().lines[0].get_xdata()[-1] == state.period


def test_a_tunnel_contact_follows_tien_and_gordon():
    junction, bias, amplitude, frequency = point_contact(1e-4, dynes=0.05), 1.63, 0.7, 1.63
    orders = np.arange(-4, 5)
    shifted = [current(junction, bias + order * frequency, 1e-9) for order in orders]
    # The two phases cancel the Shapiro step, which is of the same order.
    junctions = (point_contact(1e-4, dynes=0.05, phase=phase) for phase in (0, np.pi))
    found = np.mean([current(one, bias + Sine(amplitude, frequency), 1e-9) for one in junctions])
    assert found == pytest.approx(jv(orders, amplitude / frequency) ** 2 @ shifted, rel=1e-3)
    assert found > 1.5 * shifted[4]


@pytest.mark.slow
def test_a_majorana_contact_has_its_steps_at_the_gap_over_n():
    junction, gap = kitaev(gap=0.1, link=0.15), 0.2

    def rise(bias):
        return current(junction, 1.04 * bias) / current(junction, 0.96 * bias)

    assert rise(gap) > 3 and rise(gap / 2) > 3
    assert rise(2 * gap / 3) < 1.3  # where trivial superconductors have one


def test_a_contact_to_a_normal_lead_follows_blonder_tinkham_and_klapwijk():
    barrier, junction = 0.5, point_contact(0.8, gap=(0, 1))
    expected = quad(closed_forms.btk_conductance, 0, 1.7, (barrier,), points=[1])[0] / np.pi
    assert current(junction, 1.7) == pytest.approx(expected, abs=1e-6)
    assert jb.steady_state(junction, bias={"R": -1.7}).current["L"] == pytest.approx(expected, abs=1e-6)


def test_a_long_chain_that_matches_its_leads_transmits_fully():
    assert current(chain(61, gap=0, gamma=2.0, lead_hopping=1.0), 0.2, 1e-4) == pytest.approx(0.2 / np.pi, rel=1e-2)


def test_a_normal_contact_follows_ohm_at_every_instant():
    bias, times = 0.3 + Sine(0.5, 1.1, 0.4), np.arange(5.0)
    state = jb.steady_state(point_contact(0.6, gap=0), bias={"L": bias})
    np.testing.assert_allclose(state.at(times).current["L"], 0.6 * bias(times) / np.pi, atol=1e-6)


def test_the_ideal_contact_is_the_limit_of_a_wide_dot():
    drive, times = {"bias": {"L": 0.3, "R": 0.7 + Sine(0.3, 0.8)}, "phase": {"L": Sine(0.5, 1.6)}}, np.arange(4.0)
    ideal, wide = (jb.steady_state(point_contact(0.7, gamma=one), **drive, tolerance=1e-4) for one in (None, 1e5))
    np.testing.assert_allclose(flat(ideal.at(times)), flat(wide.at(times)), atol=3e-4)


def test_a_phase_is_the_integral_of_a_bias():
    junction = dot(level=0.2, dynes=0.05)
    by_phase = jb.steady_state(junction, bias={"R": 0.45}, phase={"L": 0.7 + Sine(0.4, 0.9)}, tolerance=1e-4)
    drive = {"L": Sine(-0.18, 0.9, np.pi / 2), "R": 0.45}
    by_bias = jb.steady_state(dot(level=0.2, dynes=0.05, phase=0.7), bias=drive, tolerance=1e-4)
    np.testing.assert_allclose(flat(by_phase), flat(by_bias), atol=2e-4)


@pytest.mark.parametrize("is_p_wave", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_cells_of_a_biased_lead_may_lie_in_the_center(is_p_wave):
    def state(inside):
        n, ends = 1 + inside, -2 * np.eye(1 + inside)
        bonds = np.eye(n, k=1)
        if is_p_wave:
            leads = {"L": jb.Lead(0, -2, 0, ends[:1] / 2, hopping_gap=0.5)}
            leads["R"] = jb.Lead(0, -2, 0, ends[-1:], hopping_gap=0.5, coupling_gap=ends[-1:] / 4)
            options = {"pairing": 0.5 * (bonds - bonds.T), "form": "general"}
        else:
            leads = {"L": jb.Lead(0, -2, 1, ends[:1] / 2), "R": jb.Lead(0, -2, 1, ends[-1:])}
            options = {"pairing": [0] + [1] * inside}
        junction = jb.Junction(-2 * (bonds + bonds.T), leads, electrodes={"R": range(1, n)}, mu=0.3, **options)
        return jb.steady_state(junction, bias={"R": 0.8}, tolerance=1e-4).at([0.0, 1.0]).current

    np.testing.assert_allclose(*(list(state(inside).values()) for inside in (0, 2)), atol=2e-4)


def test_the_general_form_agrees_and_a_dark_level_keeps_its_filling():
    """The odd combination of the last two sites touches nothing."""
    center = np.array([[0.1, 0.5, 0.5], [0.5, -0.4, 0], [0.5, 0, -0.4]])
    gaps = {"L": 1j, "R": 0.8}
    leads = {name: jb.WideBandLead(1.5, gap, (0, 1)) for name, gap in gaps.items()}
    general = jb.Junction(np.kron(center, np.eye(2)), leads, form="general", temperature=0.2)
    leads = {name: jb.WideBandLead(1.5, gap, 0) for name, gap in gaps.items()}
    bright = jb.Junction([[0.1, 0.5**0.5], [0.5**0.5, -0.4]], leads, temperature=0.2)
    found, expected = (jb.steady_state(one, bias={"L": 0.7}, tolerance=1e-5) for one in (general, bright))
    assert found.current["L"] == pytest.approx(float(expected.current["L"]), abs=2e-5)
    assert found.density[2:].sum() == pytest.approx(float(expected.density[1] + 2 / (1 + np.exp(-2))), abs=1e-4)


def test_a_narrow_resonance_is_filled_as_the_integral_across_it_says(monkeypatch):
    def density(tolerance):
        return float(jb.steady_state(dot(level=0.2, gamma=0.1), bias={"L": 0.2}, tolerance=tolerance).density[0])

    as_level = density(1e-3)
    monkeypatch.setattr("jaxbdg.periodic.sidebands.integral.narrow_levels", lambda *_: [])
    assert as_level == pytest.approx(density(5e-4), abs=1e-3) and as_level > 1.04  # at rest it is nearly empty


@pytest.mark.slow
def test_commensurate_frequencies_may_take_two_axes(monkeypatch):
    def state():
        return jb.steady_state(dot(phase=1, dynes=0.1), bias={"L": 0.6 + Sine(0.5, 0.8)}, tolerance=1e-5)

    on_one = state()
    monkeypatch.setattr(lattice, "_SIMPLE", 0)
    monkeypatch.setattr(lattice, "_MULTIPLES", 1)
    on_two = state()
    np.testing.assert_allclose(flat(on_two), flat(on_one), atol=2e-5)
    np.testing.assert_allclose(on_two.harmonics["L"][:8], on_one.harmonics["L"][:8], atol=2e-5)
    assert on_two.period == pytest.approx(5 * np.pi)


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 16))])
def test_random_junctions_keep_the_tolerance(seed):
    rng = np.random.default_rng(seed)
    junction = chain(
        rng.integers(1, 4),
        level=rng.uniform(-1, 1),
        gamma=10 ** rng.uniform(-1.3, 0.7, 2),
        gap=(rng.choice([0, 0.6, 1]), 1),
        phase=rng.uniform(0, 6),
        lead_hopping=rng.choice([None, 3.0]),
        temperature=rng.choice([0, 0.1]),
        dynes=rng.choice([0, 0, 1e-3]),
    )
    bias = rng.choice([-1, 1]) * 10 ** rng.uniform(-0.8, 0.4)
    drive = {"L": bias + Sine(bias * (seed % 3 == 2), 2 * bias, rng.uniform(0, 6))}
    rough, fine = (jb.steady_state(junction, bias=drive, tolerance=one) for one in (1e-3, 1e-7))
    assert np.abs(flat(rough) - flat(fine)).max() <= rough.error + fine.error <= 1e-3
    assert sum(fine.current.values()) == pytest.approx(0, abs=2e-7)


def test_without_a_drive_it_is_the_equilibrium():
    state = jb.steady_state(dot(phase=1.0), bias={"L": 2e-16})
    np.testing.assert_allclose(flat(state), flat(jb.equilibrium(dot(phase=1.0))), atol=1e-9)
    assert state.period is None and state.frequencies.tolist() == [0]


@pytest.mark.parametrize(
    ("junction", "drive", "message"),
    [
        (dot(), {"bias": {"L": Gaussian(1, 2, 1)}}, r"bias\['L'\] holds Gaussian.*use simulate"),
        (dot(), {"bias": {"L": Step(1, stop=5)}}, "not known to be periodic"),
        (dot(), {"bias": {"L": 1}, "gate": {0: np.sin}}, r"gate\[0\] holds function sin"),
        (dot(), {"bias": {"L": np.sin}, "period": 3.0}, "does not repeat after the period"),
        (dot(), {"bias": {"L": lambda t: t % 1}, "period": 1.0}, "beyond the 32nd.*sum of pulses.Sine"),
        (dot(), {"bias": {"L": 1j}}, "must be real"),
        (dot(), {"bias": {"L": 0.5 + Sine(0.1, 2**0.5) + Sine(0.1, np.pi)}}, "third independent frequency"),
        (dot(), {"bias": {"L": Sine(0.1, 0.7)}}, "not unique.*dynes"),
        (dot(), {"phase": {"L": 1.0}}, "not unique"),
        (kitaev(), {"bias": {"L": 0.3}}, "not unique"),  # its bands are flat
        (dot(level=5, gap=0, lead_hopping=1), {"bias": {"L": 0.3}}, "not unique"),
        (replace(dot(), leads={}), {"gate": {0: 1}}, "not unique"),
        (dot(), {"bias": {"L": 1e-5}}, "bias 1e-05 is too small.*limit is 2,000"),
        (point_contact(0.5), {"gate": {0: 1}}, "Give the contact a gamma"),
    ],
)
def test_refusals(junction, drive, message):
    with pytest.raises(ValueError, match=message):
        jb.steady_state(junction, **drive)
