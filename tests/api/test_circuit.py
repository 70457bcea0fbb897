import os
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from referees import random_junctions
from referees.finite import Finite, true_error
from scipy.integrate import cumulative_simpson, solve_ivp

import jaxbdg as jb
from jaxbdg import Circuit
from jaxbdg.pulses import Gaussian, Ramp, Sine, Step
from jaxbdg.transient.control.chaos import Parting
from jaxbdg.transient.run.checkpoint import Checkpoint

DOT = jb.models.dot(level=0.3, phase=1, lead_hopping=1.5, temperature=0.2)
WIDE = jb.Junction(0.2, {name: jb.WideBandLead(1.0, 1.0, 0) for name in "LR"})
TIMES = [0.0, 1.0, 2.5, 4.0]
SHUNTED = Circuit("L", resistance=2.0, capacitance=0.5, source=0.5)


def error_of(result, circuits, **drive):
    expected = Finite(result.junction, 35, **drive).solve_in_circuits(np.asarray(result.times), circuits)
    voltages = np.transpose([result.voltage[circuit.lead] for circuit in circuits])
    unit = result.settings["energy_scale"]
    return np.maximum(true_error(result, expected, unit), np.abs(voltages - expected["voltage"]).max(axis=1) / unit)


@pytest.mark.parametrize(
    "elements",
    [
        {"resistance": 2.0, "capacitance": 0.5, "inductance": 3.0, "source": Step(0.5, stop=1.7)},
        {"resistance": 4.0, "source": 0.3},
        {"capacitance": 0.3, "source": Sine(0.4, 1.2)},
        {"resistance": 1.0, "capacitance": 0.02, "source": 0.4},
    ],
    ids=["all", "resistor", "capacitor", "stiff"],
)
def test_it_matches_finite_leads_in_one_differential_equation(elements):
    result = jb.simulate(DOT, TIMES, circuit=Circuit("L", **elements))
    error = error_of(result, [Circuit("L", **elements)], breaks=[1.7])
    assert result.settings["method"] == "contour" and error.max() < 1e-3 and (error < 3 * result.error + 1e-7).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["contour", "states"])
def test_two_circuits_with_a_voltage_in_series_and_a_gate(method):
    circuits = [Circuit("R", resistance=1.0, inductance=2.0), SHUNTED]
    drive = {"bias": {"R": Ramp(-0.7, 1.5)}, "gate": {0: Sine(0.3, 1.0)}}
    result = jb.simulate(DOT, TIMES, circuit=circuits, **drive, method=method)
    assert error_of(result, circuits, **drive, breaks=[1.5]).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("CIRCUITS", "2"))))
def test_random_circuits_keep_the_tolerance(seed):
    rng = np.random.default_rng([seed, 28])
    junction, breaks = replace(random_junctions.junction(rng), temperature=rng.uniform(0.25, 0.4)), []
    elements = {
        "resistance": 10 ** rng.uniform(-0.5, 1),
        "capacitance": rng.choice([0, 10 ** rng.uniform(-1.5, 0.5)]),
        "inductance": rng.choice([np.inf, 10 ** rng.uniform(-0.5, 1)]),
    }
    circuit = Circuit(next(iter(junction.leads)), **elements, source=0.25 * random_junctions.pulse(rng, 3.0, breaks))
    result = jb.simulate(junction, np.sort(rng.uniform(0, 3, 4)), circuit=circuit)
    error = error_of(result, [circuit], breaks=breaks)
    assert error.max() < 1e-3 and (error < 3 * result.error + 1e-6).all()


def test_an_inductor_alone_is_the_limit_of_a_large_resistance():
    alone, shunted = (
        jb.simulate(DOT, TIMES, circuit=Circuit("L", inductance=2.0, resistance=resistance, source=Ramp(1.0, 3.0)))
        for resistance in (np.inf, 1e4)
    )
    assert abs(alone.voltage["L"]).max() > 0.2
    np.testing.assert_allclose(alone.voltage["L"], shunted.voltage["L"], atol=2e-3)


def test_without_a_source_the_supercurrent_stays():
    result = jb.simulate(DOT, TIMES, circuit=Circuit("L", resistance=2.0, capacitance=0.5))
    assert abs(result.current["L"][0]) > 0.05 and np.ptp(result.current["L"]) < 1e-8
    assert abs(result.voltage["L"]).max() < 1e-8


@pytest.mark.slow
def test_a_slowly_driven_tunnel_junction_follows_the_classical_model():
    tunnel, times = jb.models.dot(level=6.0, gamma=1.5, lead_hopping=5.0), np.linspace(0, 600, 61)
    critical = -float(jb.analysis.current_phase(tunnel, np.pi / 2))
    resistance, capacitance, source = 0.02 / critical, 20 * critical / 0.02, Ramp(1.6 * critical, 100.0)

    def classical(time, state):
        flux, voltage = state
        return voltage, (source(time) - voltage / resistance - critical * np.sin(2 * flux)) / capacitance

    flux, voltage = solve_ivp(classical, (0, 600), [0, 0], t_eval=times, rtol=1e-9, atol=1e-12).y
    circuit = Circuit("L", resistance=resistance, capacitance=capacitance, source=source)
    result = jb.simulate(tunnel, times, circuit=circuit, tolerance=2e-4)
    assert flux[-1] > 4 * np.pi and np.abs(result.voltage["L"] - voltage).max() < 0.02 * voltage.max()


@pytest.mark.slow
def test_a_resistor_on_a_wide_normal_band_divides_the_current():
    normal = jb.Junction(0.0, {name: jb.WideBandLead(4.0, 0.0, 0) for name in "LR"}, temperature=0.1)
    result = jb.simulate(normal, [0.0, 30.0], circuit=Circuit("L", resistance=np.pi, source=0.02), tolerance=1e-4)
    np.testing.assert_allclose(result.voltage["L"], [0.02 * np.pi, 0.01 * np.pi], atol=4e-4)


@pytest.mark.slow
def test_with_an_interaction_and_with_observe():
    times, options = np.linspace(0, 3, 61), {"interaction": jb.Hubbard(-1.0), "observe": ["R"]}
    result = jb.simulate(DOT, times, circuit=SHUNTED, **options)
    voltage = np.asarray(result.voltage["L"])
    biased = jb.simulate(DOT, times, bias={"L": jb.pulses.Sampled(times, voltage)}, interaction=jb.Hubbard(-1.0))
    np.testing.assert_allclose(result.current["R"], biased.current["R"], atol=2e-3)
    charging = 0.5 - voltage / 2 - (biased.current["L"] - biased.current["L"][0])
    np.testing.assert_allclose(0.5 * voltage, cumulative_simpson(charging, x=times, initial=0), atol=2e-3)
    with pytest.raises(ValueError, match="observe"):
        result.current["L"]


@pytest.mark.slow
def test_the_source_starts_from_the_current_of_a_filled_level_that_decays():
    damped, times = jb.models.dot(phase=2.0, lead_hopping=1.5, dynes=0.1), np.linspace(0, 3, 7)
    result = jb.simulate(damped, times, circuit=Circuit("L", resistance=1.0), filling={1: 1.0})
    np.testing.assert_allclose(result.voltage["L"], result.current["L"][0] - result.current["L"], atol=1e-3)
    assert abs(result.voltage["L"][-1]) > 0.02


@pytest.mark.slow
def test_a_solver_under_jit_vmap_and_grad():
    solver = jb.prepare(WIDE, TIMES, circuit=SHUNTED)

    def voltage(numbers):
        resistance, capacitance, inductance, size = numbers
        circuit = Circuit("L", resistance=resistance, capacitance=capacitance, inductance=inductance, source=size)
        return solver(circuit=circuit, warn=False).voltage["L"][-1]

    numbers, steps = np.array([2.0, 0.5, 4.0, 0.4]), 1e-4 * np.eye(4)
    differences = [(voltage(numbers + step) - voltage(numbers - step)) / 2e-4 for step in steps]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(voltage)))(np.array([numbers, numbers * [1, -1, 1, 1]]))
    assert values[0] == pytest.approx(float(voltage(numbers)), abs=1e-10) and np.isnan(values[1])
    np.testing.assert_allclose(slopes[0], differences, atol=1e-6)


@pytest.mark.slow
def test_a_circuit_is_a_pytree_for_grad():
    solver = jb.prepare(DOT, [3.0], circuit=SHUNTED)

    def voltage(stop, resistance=2.0):
        return solver(circuit=Circuit("L", resistance=resistance, source=Step(0.4, stop=stop))).voltage["L"][0]

    slopes = jax.grad(lambda own: solver(circuit=own).voltage["L"][0])(
        Circuit("L", resistance=2.0, source=Step(0.4, stop=1.7))
    )
    assert slopes.source.stop == pytest.approx(float(voltage(1.7001) - voltage(1.6999)) / 2e-4, abs=1e-5)
    assert slopes.resistance == pytest.approx(float(voltage(1.7, 2.0001) - voltage(1.7, 1.9999)) / 2e-4, abs=1e-6)
    circuits = (Circuit("L", resistance=2.0, capacitance=own, source=Step(0.4, stop=1.7)) for own in (2e-3, 0.0))
    with_it, without = (jb.simulate(DOT, [3.0], circuit=own, tolerance=1e-6).voltage["L"][0] for own in circuits)
    assert slopes.capacitance == pytest.approx(float(with_it - without) / 2e-3, rel=0.05) and slopes.inductance == 0
    with pytest.raises(ValueError, match="capacitance: without a resistor"):
        jax.grad(lambda own: solver(circuit=Circuit("L", capacitance=own, inductance=1.0)).voltage["L"][0])(0.0)


@pytest.mark.slow
def test_an_ensemble_has_a_voltage_for_each_member():
    members = [DOT, jb.models.dot(level=-0.5, phase=1, lead_hopping=1.5, temperature=0.2)]
    voltages = jb.prepare(members, TIMES, circuit=SHUNTED)(circuit=SHUNTED).voltage["L"]
    alone = [jb.simulate(member, TIMES, circuit=SHUNTED).voltage["L"] for member in members]
    np.testing.assert_allclose(voltages, alone, atol=2e-3)


@pytest.mark.slow
def test_chaos_gets_a_warning_and_its_start_is_kept():
    junction = jb.models.dot(level=2.0, lead_hopping=3.0, dynes=0.05)
    circuit = Circuit("L", resistance=25.0, capacitance=3.0, source=Sine(0.075, 0.12))
    with pytest.warns(jb.AccuracyWarning, match="chaotic"):
        result = jb.simulate(junction, [30.0, 300.0], circuit=circuit)
    assert result.error[0] < 1e-3 < result.error[1]


@pytest.mark.slow
def test_runs_that_have_parted_are_not_mixed():
    """At this step, the coarse run loses the phase. Their extrapolation would be no motion of the circuit."""
    running, times = Circuit("L", resistance=2.0, capacitance=0.5, source=1.0), np.linspace(100, 104, 5)
    with pytest.warns(jb.AccuracyWarning):
        solver = jb.prepare(DOT, times, circuit=running, time_step=0.5, tolerance=0.05)
    with pytest.warns(jb.AccuracyWarning):
        both, fine = (
            jb.simulate(DOT, times, circuit=running, time_step=0.5, tolerance=0.05, extrapolate=own)
            for own in (True, False)
        )
    np.testing.assert_allclose(both.voltage["L"], fine.voltage["L"], atol=1e-9)
    np.testing.assert_allclose(solver(circuit=running, warn=False).voltage["L"], fine.voltage["L"], atol=1e-9)


@pytest.mark.slow
def test_a_solver_warns_where_its_two_runs_agree_on_a_wrong_phase():
    """On the Shapiro step 5/2 the spread of those runs is 0.01, and their extrapolation is off by three times that."""

    def shunted(current):
        return Circuit("L", resistance=2.0, capacitance=0.5, source=Ramp(current, 20.0) + Sine(0.3, 0.5))

    junction, times = jb.models.dot(dynes=0.05), np.linspace(200, 300, 101)
    solver = jb.prepare(junction, times, circuit=shunted(0.6), tolerance=1e-2)
    with pytest.warns(jb.AccuracyWarning, match="outside the range"):
        result = jax.block_until_ready(jax.jit(lambda current: solver(circuit=shunted(current)))(0.51))
        jax.effects_barrier()
    right = jb.simulate(junction, times, circuit=shunted(0.51), tolerance=1e-2)
    assert 1e-2 < abs(result.current["L"] - right.current["L"]).max() < result.error.max()


def test_a_drift_that_finer_steps_lower_is_no_chaos():
    """The first is a junction that switches late in a ramp. The second ends as far apart as before."""
    assert not Parting(407, 704, 1.05).is_chaotic(Parting(128, 483, 3.9), finer_by=2.5)
    assert Parting(100, 178, 9.0).is_chaotic(Parting(15, 122, 11.0), finer_by=4)


def test_a_step_that_cannot_be_solved_is_an_error():
    with pytest.raises(RuntimeError, match="did not converge.*time_step"):
        jb.simulate(DOT, TIMES, circuit=Circuit("L", resistance=200.0, source=5.0), time_step=0.3)


@pytest.mark.slow
def test_a_checkpoint_resumes_and_knows_its_elements(tmp_path, monkeypatch):
    call = {"checkpoint": tmp_path / "run", "checkpoint_interval": 0}
    whole, save, saves = jb.simulate(DOT, [20.0], circuit=SHUNTED), Checkpoint.save, []

    def killed(self):
        save(self)
        saves.append(1)
        if len(saves) == 4:  # in the middle of a run
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", killed)
    with pytest.raises(KeyboardInterrupt):
        jb.simulate(DOT, [20.0], circuit=SHUNTED, **call)
    assert jb.simulate(DOT, [20.0], circuit=SHUNTED, **call).voltage["L"] == whole.voltage["L"]
    with pytest.raises(ValueError, match="different problem"):
        jb.simulate(DOT, [20.0], circuit=Circuit("L", resistance=2.1, capacitance=0.5, source=0.5), **call)


def test_files_tables_and_pictures_keep_the_voltage(tmp_path):
    result = jb.simulate(DOT, TIMES, circuit=SHUNTED)
    result.save(tmp_path / "run.npz")
    for loaded in map(jb.load, (tmp_path / "run.npz", Path(__file__).parents[1] / "data" / "result-5.npz")):
        np.testing.assert_allclose(loaded.voltage["L"], result.voltage["L"], atol=2e-3)
        assert "voltage['L']" in repr(loaded) and "circuit['L'].source" in loaded.settings["drive"]
    np.testing.assert_array_equal(result.plot("voltage", units="lab").lines[0].get_ydata(), result.voltage["L"])
    pytest.importorskip("xarray")
    np.testing.assert_array_equal(result.to_xarray().voltage.sel(circuit="L"), result.voltage["L"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Circuit("L", source=1.0), "no element"),
        (lambda: Circuit("L", resistance=-1), "resistance must be more than 0"),
        (lambda: Circuit("L", resistance=0), "resistance must be more than 0"),
        (lambda: Circuit("L", capacitance=-1), "capacitance must be 0 or more"),
        (lambda: Circuit("L", inductance=np.nan), "inductance contains NaN"),
        (lambda: Circuit(["L", "R"], resistance=1), "one lead"),
        (lambda: jb.simulate(DOT, TIMES, circuit=Circuit("X", resistance=1)), "circuit: unknown lead"),
        (lambda: jb.simulate(DOT, TIMES, circuit=[SHUNTED, SHUNTED]), "has two"),
        (lambda: jb.simulate(DOT, TIMES, circuit={"L": SHUNTED}), "circuit must be"),
        (lambda: jb.simulate(DOT, TIMES, circuit=Circuit("L", resistance=1, source=Gaussian(1j, 1, 1))), "real"),
        (lambda: jb.simulate(DOT, TIMES, circuit=SHUNTED, precision="single"), "precision='double'"),
        (lambda: jb.simulate(DOT, TIMES, circuit=SHUNTED, method="reduced", observe=["L"]), "does not serve a circuit"),
        (lambda: jb.evolve(DOT, TIMES, circuit=SHUNTED), "Unknown argument 'circuit'"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
