"""Single states, against finite leads, against `simulate`, and against closed forms."""

import os
from dataclasses import replace

import jax
import numpy as np
import pytest
from referees import combinations, random_junctions
from referees.single import FiniteStates, true_error

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Ramp, Sine, Spline, Step
from jaxbdg.transient.run import tiling

slow = pytest.mark.slow
DOT = jb.models.dot(level=0.45, gamma=2.0, phase=np.pi, lead_hopping=3.0)
RANDOM = int(os.environ.get("EVOLUTIONS", "2"))  # seeds of each random test


def packets_on(junction, rng):
    amplitudes = random_junctions.matrix(rng, 2, 2 * junction.sites)
    return np.split(amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True), 2, axis=1)


def test_a_tone_and_a_square_gate_give_the_amplitudes_of_finite_leads():
    times, drive = [0.0, 2.0, 9.0], {"phase": {"L": Sine(0.4, 0.9)}, "gate": {0: Step(0.7, 1.1, 3.4)}}
    evolution = jb.evolve(DOT, times, **drive, tolerance=1e-4)
    expected = FiniteStates(DOT, 9.0, **drive, breaks=[1.1, 3.4]).follow(times, jb.bound_states(DOT))
    assert true_error(evolution, expected).max() < 1e-4 and evolution.error.max() <= 1e-4
    np.testing.assert_allclose(evolution.leakage, 1 - (abs(expected["propagator"]) ** 2).sum(axis=1), atol=2e-4)
    assert evolution.leakage[-1].min() > 1e-3


@slow
def test_levels_at_rest_keep_their_phase_under_steps_that_cannot_follow_it():
    deep = jb.models.dot(level=9.0, gamma=2.0, phase=1.0, lead_hopping=3.0)
    levels, times = jb.bound_states(deep), np.array([0.0, 3.3, 2000.0])
    assert levels.energies[-1] > 9 and len(levels) == 4
    evolution = jb.evolve(deep, times, time_step=0.8, tolerance=1e-6)
    phases = np.exp(-1j * np.outer(times, levels.energies))[..., None]
    np.testing.assert_allclose(evolution.propagator, phases * np.eye(4), atol=1e-8)
    np.testing.assert_allclose(evolution.u, phases * levels.u, atol=1e-8)


@slow
def test_a_level_whose_tail_is_longer_than_the_run_stays_at_rest():
    shallow = jb.models.dot(level=30.0, gamma=2.0, phase=0.5)
    levels, evolution = jb.bound_states(shallow), jb.evolve(shallow, [20.0])
    assert 1 - 1e-3 < levels.energies[-1] < 1
    np.testing.assert_allclose(evolution.v[0], np.exp(-20j * levels.energies)[:, None] * levels.v, atol=1e-10)


@slow
@pytest.mark.parametrize("dynes", [0.0, 0.05])
def test_max_energy_keeps_a_block_of_the_propagator(dynes):
    deep, drive = jb.models.dot(level=9.0, gamma=2.0, lead_hopping=3.0, phase=1.0, dynes=dynes), {"gate": {0: -7.0}}
    whole, inner = (jb.evolve(deep, [3.0], **drive, **limit) for limit in ({}, {"max_energy": 1.0}))
    np.testing.assert_allclose(inner.propagator, whole.propagator[:, 1:3, 1:3], atol=2e-3)
    np.testing.assert_array_equal(inner.energies, whole.energies[1:3])
    with pytest.warns(jb.AccuracyWarning, match="give max_energy"):
        jb.evolve(deep, [3.0], **drive, time_step=0.1)


@slow
def test_a_tone_of_100_ns_needs_no_more_than_three_steps_to_the_inverse_gap():
    """The figures are powers of one period's propagator between long finite leads, good to 1e-8."""
    evolution = jb.evolve(DOT, [13502.016693831882, 27004.033387663763], phase={"L": Sine(0.002, 0.330865)})
    np.testing.assert_allclose(
        evolution.propagator[:, 0, 0], [0.3111382 - 0.2905904j, -0.8063860 - 0.1808276j], atol=1e-3
    )
    assert evolution.settings["stages"][0]["time_step"] > 1 / 3


@slow
@pytest.mark.parametrize("seed", [seed for seed in range(2 * RANDOM) if seed % 5 != 3])  # finite leads are no wide band
def test_random_levels_and_packets_meet_the_tolerance(seed):
    junction, times, drive, breaks = random_junctions.case(seed)
    if seed % 2 and "bias" in drive:
        drive["phase"] = drive.pop("bias")
    levels, tolerance = jb.bound_states(junction), (1e-3, 1e-4, 1e-2, 1e-5)[seed % 4]
    packets = packets_on(junction, np.random.default_rng(seed)) if seed % 3 == 0 or not len(levels) else None
    evolution = jb.evolve(junction, times, **drive, initial=packets, tolerance=tolerance)
    expected = FiniteStates(junction, times[-1], **drive, breaks=breaks).follow(times, levels, packets)
    assert true_error(evolution, expected).max() < tolerance


def with_levels(seed):
    """One of the random junctions and drives, from the first seed on whose junction has levels."""
    cases = (random_junctions.case(seed + 1000 * k) for k in range(99))
    return next(case[:3] for case in cases if len(jb.bound_states(case[0])))


@slow
@pytest.mark.parametrize("seed", range(RANDOM))
def test_the_propagator_gives_the_bound_occupations_of_simulate_and_true_gradients(seed):
    junction, times, drive = with_levels(seed)
    result = jb.simulate(junction, np.append(0, times), **drive, occupations=True)
    solver = jb.prepare_evolution(junction, times, **drive)
    weights = abs(solver(**drive).propagator) ** 2
    np.testing.assert_allclose(weights @ result.bound.occupations[0], result.bound.occupations[1:], atol=2e-3)
    # The continuum can only fill what the levels have left empty.
    assert (result.continuum.occupations[1:] < 1 - weights.sum(axis=2) + 3e-3).all()

    mixture = random_junctions.matrix(np.random.default_rng(seed), *weights.shape[1:])

    def overlap(knobs):
        def changed(pulse):
            return pulse * knobs[0] + Sine(knobs[1] * solver.settings["energy_scale"], 2 / times[-1])

        pulses = jax.tree.map(
            lambda leaf: changed(leaf) if isinstance(leaf, jb.pulses.Pulse) else leaf,
            drive,
            is_leaf=lambda leaf: isinstance(leaf, jb.pulses.Pulse),
        )
        return (mixture * solver(**pulses, warn=False).propagator[-1]).sum().real

    knobs = np.array([0.9, 0.05])
    differences = [(overlap(knobs + step) - overlap(knobs - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(overlap))(knobs), differences, atol=1e-6, rtol=1e-5)


@slow
@pytest.mark.parametrize("has_packets", [False, True])
def test_dynes_broadening_absorbs_the_tails(has_packets):
    sharp = jb.models.chain(2, level=0.3, gamma=1.5, phase=2.0, lead_hopping=2.0)
    junction = replace(sharp, leads={"L": replace(sharp.leads["L"], dynes=0.05), "R": sharp.leads["R"]})
    times, drive = [1.0, 6.0], {"bias": {"R": Gaussian(0.8, 2.0, 0.7)}}
    packets = packets_on(junction, np.random.default_rng(0)) if has_packets else None
    evolution = jb.evolve(junction, times, **drive, initial=packets, tolerance=1e-4)
    expected = FiniteStates(junction, 6.0, **drive, cells=600).follow(times, jb.bound_states(junction), packets)
    assert true_error(evolution, expected).max() < 1e-4


@slow
@pytest.mark.parametrize("turn", [1.3, 1.3 + 2 * np.pi])
@pytest.mark.parametrize("model", ["dot", "kitaev"])
def test_a_target_has_the_levels_and_the_phases_of_bound_states(model, turn):
    start = DOT if model == "dot" else jb.models.kitaev(gap=0.6, mu=0.4, phase=1.0)
    gated = start.hamiltonian + 0.2 * np.diag(np.arange(start.sites) == 0)
    target = replace(combinations.turned(start, 1.3, ["L"]), hamiltonian=gated)
    drive = {"phase": {"L": Ramp(turn, 4.0)}, "gate": {0: Ramp(0.2, 3.0)}}
    evolution = jb.evolve(start, [5.0, 7.0], **drive, target=target, tolerance=1e-4)
    referee = FiniteStates(start, 7.0, **drive, breaks=[3.0, 4.0], cells=600)
    bras = FiniteStates(target, 7.0, cells=600).kets(jb.bound_states(target), turns=[-turn / 2, 0])
    assert true_error(evolution, referee.follow([5.0, 7.0], jb.bound_states(start), bras=bras)).max() < 1e-4
    with pytest.warns(jb.AccuracyWarning, match="target: at none of the times"):
        jb.evolve(start, [2.0], **drive, target=target, tolerance=1e-2)


@slow
@pytest.mark.parametrize("dynes", [0.0, 0.1])
def test_an_electrode_is_the_first_cell_of_its_lead(dynes):
    start = replace(DOT, leads={**DOT.leads, "R": replace(DOT.leads["R"], dynes=dynes)})
    cut, drive = combinations.with_cut_moved(start, "L"), {"phase": {"L": Ramp(-2.0, 3.0)}}
    whole, moved = (
        jb.evolve(one, [4.0], **drive, target=combinations.turned(one, -2.0, ["L"]), tolerance=1e-4)
        for one in (start, cut)
    )
    np.testing.assert_allclose(moved.propagator, whole.propagator, atol=2e-4)
    np.testing.assert_allclose(moved.v[..., :1], whole.v, atol=2e-4)
    # Its own amplitudes are in the frame in which the gap has turned, and the contact has not.
    referee = FiniteStates(start, 4.0, **drive, breaks=[3.0], cells=300)
    kets, energies = referee.kets(jb.bound_states(start)), jb.bound_states(start).energies
    in_lead = (referee.deviations([4.0], 0 * kets, kets, energies)[0] + kets * np.exp(-4j * energies))[2]
    np.testing.assert_allclose(moved.u[0, :, 1], in_lead * np.exp(-1j), atol=1e-4)


@slow
def test_a_tone_far_below_the_tolerance_is_followed_if_it_is_resonant():
    closed, size, end = jb.Junction([[6.0]], {}, pairing=[0.3]), 1e-4, 400.0
    splitting = np.ptp(jb.bound_states(closed).energies)
    evolution = jb.evolve(closed, [end], pairing={0: Sine(size, splitting)}, tolerance=2e-3)
    assert abs(evolution.propagator[0, 1, 0]) == pytest.approx(np.sin(size * end / 2), abs=2e-3)


@slow
def test_a_packet_in_a_long_center_has_the_amplitudes_of_finite_leads():
    chain, sites = jb.models.chain(40, hopping=2.0, gamma=4.0, gap=(0.0, 1.0), lead_hopping=2.0), np.arange(40)
    packet = np.exp(0.5j * np.pi * sites - (sites - 28) ** 2 / 36)[None] / (18 * np.pi) ** 0.25
    drive = {"gate": {39: Sine(0.3, 0.8)}}
    evolution = jb.evolve(chain, [3.0, 9.0], initial=(packet, 0 * packet), **drive)
    expected = FiniteStates(chain, 9.0, **drive).follow([3.0, 9.0], jb.bound_states(chain), (packet, 0 * packet))
    assert true_error(evolution, expected).max() < 1e-3


@slow
def test_an_electron_leaves_a_dot_between_wide_normal_bands_exponentially():
    dot, times = jb.models.dot(level=0.7, gamma=0.4, gap=0.0, lead_hopping=None), np.linspace(0, 5, 6)
    rate = sum(lead.gamma for lead in dot.leads.values()) / 2
    evolution = jb.evolve(dot, times, initial=([[2.0]], [[0.0]]), gate={0: 0.3}, tolerance=1e-5)
    np.testing.assert_allclose(evolution.u[:, 0, 0], 2 * np.exp(-(1j + rate) * times), atol=1e-5)
    assert evolution.propagator.shape == (6, 0, 1) and (evolution.leakage == 4).all()


@slow
def test_switching_times_have_derivatives_in_both_modes_and_under_vmap():
    solver = jb.prepare_evolution(DOT, [6.0], gate={0: Step(0.8, 1.0, 3.0)}, tolerance=1e-4)

    def flipped(knobs):
        return solver(gate={0: Step(*knobs)}, phase={"L": 0.1}, warn=False).propagator[0, 1, 0].imag

    knobs = np.array([0.7, 1.2, 3.3])
    around = jax.jit(jax.vmap(flipped))(knobs + 1e-4 * np.vstack([np.eye(3), -np.eye(3)]))
    assert around[0] == pytest.approx(float(flipped(knobs + [1e-4, 0, 0])), abs=1e-8)
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(derivative(flipped))(knobs), (around[:3] - around[3:]) / 2e-4, atol=1e-6)


@slow
def test_the_slope_at_no_drive_is_that_of_first_order():
    """An added term A sin(ωt) M turns the lower level into the upper at the rate A |<+|M|->| / 2, if it is resonant."""
    dot, end = jb.models.dot(level=0.3, phase=1.0), 400.0
    levels = jb.bound_states(dot)
    frequency, element = 2 * levels.energies[1], (levels.u[1].conj() @ levels.u[0] - levels.v[1].conj() @ levels.v[0])
    integral = ((np.exp(2j * frequency * end) - 1) / (2j * frequency) - end) / 2j  # of sin(ωt) exp(iωt)

    def flipped(amplitude):
        return jb.evolve(dot, [end], terms=[(np.eye(1), Sine(amplitude, frequency))]).propagator[0, 1, 0]

    expected = -1j * element * integral * np.exp(-1j * levels.energies[1] * end)
    assert jax.jacfwd(flipped)(0.0) == pytest.approx(expected, rel=1e-2)


@slow
def test_beyond_its_limit_a_gradient_keeps_little_more_than_its_table(monkeypatch):
    for platform in ("_CPU", "_ACCELERATOR"):
        monkeypatch.setattr(tiling, platform, getattr(tiling, platform)._replace(kept_bytes=1e6))

    def temporary(end):
        solver = jb.prepare_evolution(DOT, [end], phase={"L": Sine(1e-3, 0.33)}, time_step=0.3, tolerance=1e-2)
        slopes = jax.grad(lambda knobs: solver(phase={"L": Sine(*knobs)}, warn=False).leakage.sum())
        return jax.jit(slopes).lower(np.array([1e-3, 0.33])).compile().memory_analysis().temp_size_in_bytes

    assert temporary(6000.0) < 700 * 6000.0 / 0.3  # the modes alone would take 7,000 bytes a step


@slow
def test_a_solver_sees_a_tone_that_swings_within_its_steps():
    solver = jb.prepare_evolution(DOT, [30.0], phase={"L": Sine(0.1, 0.33)})
    error = jax.jit(lambda frequency: solver(phase={"L": Sine(0.1, frequency)}, warn=False).error[0])
    assert error(0.6) < 2e-3 and error(12.0) > 5e-3  # from which a program warns
    fast = {"L": Sine(0.3, 12.0)}
    np.testing.assert_allclose(solver(phase=fast).propagator, jb.evolve(DOT, [30.0], phase=fast).propagator, atol=1e-9)


@slow
def test_single_precision_meets_its_tolerance_or_warns():
    drive = {"phase": {"L": Spline(0.2 * np.sin(np.arange(8)), 0, 40)}}
    double, single = (jb.evolve(DOT, [50.0], **drive, precision=precision) for precision in ("double", "single"))
    assert 0 < abs(double.propagator - single.propagator).max() < 1e-4
    with pytest.warns(jb.AccuracyWarning, match="Rounding.*precision='double'"):
        jb.evolve(DOT, [9000.0], phase={"L": Sine(0.002, 0.33)}, precision="single", tolerance=3e-4)


def test_a_step_that_is_too_large_warns_and_pictures_are_drawn(capsys):
    with pytest.warns(jb.AccuracyWarning, match="time_step"):
        evolution = jb.evolve(
            DOT, [1.0, 30.0], phase={"L": Sine(0.4, 0.9)}, time_step=0.9, tolerance=1e-4, progress=True
        )
    assert "propagating" in capsys.readouterr().err and evolution.junction is DOT
    assert repr(evolution).startswith(f"Evolution of {DOT!r}")
    lines = evolution.plot(state=1).lines
    np.testing.assert_allclose([line.get_ydata() for line in lines], abs(evolution.propagator[..., 1].T) ** 2)
    assert [len(evolution.plot(what, units="gap").lines) for what in ("holes", "leakage", "error")] == [1, 2, 1]
    with pytest.raises(ValueError, match="what must be one of"):
        evolution.plot("current")


NORMAL = jb.models.dot(gap=0.0)


@pytest.mark.parametrize(
    ("junction", "arguments", "error", "words"),
    [
        (NORMAL, {}, ValueError, "junction has no bound states.*initial="),
        (DOT, {"initial": np.ones((2, 1))}, TypeError, r"initial must be two arrays \(u, v\)"),
        (DOT, {"initial": ([1.0], [0.0])}, ValueError, r"\(states, 1\).*u\[None\]"),
        (DOT, {"initial": (np.ones((1, 2)), np.ones((1, 2)))}, ValueError, r"got \(1, 2\)"),
        (DOT, {"initial": ([[np.nan]], [[0]])}, ValueError, r"initial\[0\] contains NaN"),
        (DOT, {"max_energy": 0.1}, ValueError, "no bound states within max_energy"),
        (DOT, {"target": True}, TypeError, "target must be the Junction"),
        (DOT, {"target": NORMAL}, ValueError, "target: lead 'L'"),
        (DOT, {"target": [DOT]}, TypeError, "target: a list"),
        (DOT, {"occupations": True}, TypeError, "occupations"),
        (DOT, {"max_memory": 1e4}, ValueError, "2 states.*max_energy"),
        (DOT, {"max_steps": 3}, ValueError, "Raise max_steps"),
        ([DOT, DOT], {}, TypeError, "prepare_evolution"),
        (jb.models.point_contact(0.9), {}, ValueError, "gamma"),
    ],
)
def test_bad_input_is_refused_by_name(junction, arguments, error, words):
    with pytest.raises(error, match=words):
        jb.evolve(junction, [9.0], **arguments)
