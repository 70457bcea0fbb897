"""Square pulses: values just after their jumps, and derivatives by their switching times."""

import os
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from referees.finite import Finite
from referees.random_junctions import hermitian

import jaxbdg as jb
from jaxbdg.drive.controls import parse_drive
from jaxbdg.drive.signals import Signals
from jaxbdg.pulses import Ramp, Step

KINDS = ("bias", "phase", "gate", "peierls", "pairing", "terms")
SQUARES = int(os.environ.get("SQUARES", "2"))


def exact_after_square(junction, kind, place, pulse, time, cells=60):
    """The current of the first lead and the first density, from finite leads and three matrix exponentials.

    A phase is put on the lead's contact, and a bias on its cells.
    """
    height, start, stop = pulse
    drive = {"terms": [(place, lambda t: height)]} if kind == "terms" else {kind: {place: lambda t: height}}
    finite = Finite(junction, cells, **({} if kind in ("bias", "phase") else drive))
    rest, near, phases = finite.at_rest().toarray(), finite.near, np.zeros(len(junction.leads))
    driven = rest.copy()
    driven[:near, :near] += finite.local(finite.center(0.0), phases + np.array([-height / 2 * (kind == "phase"), 0]))
    driven[:near, :near] -= finite.local(finite.center(None), phases)
    if kind == "bias":
        driven += np.diag(np.r_[[0] * 2 * junction.sites, np.tile([height, -height, 0, 0], cells)])
    (energies, states), (others, turned) = np.linalg.eigh(rest), np.linalg.eigh(driven)
    overlap = turned.conj().T @ states
    inner = overlap.conj().T * np.exp(-1j * others * (stop - start)) @ overlap
    late = states[:near] * np.exp(-1j * energies * (time - stop)) @ inner
    moments = late * (1 - np.tanh(energies / (2 * junction.temperature))) / 2 @ late.conj().T
    found = finite.observables(moments, finite.center(None), phases)
    return np.array([found["current"][0], found["density"][0]])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SQUARES))
def test_a_random_square_pulse_has_true_derivatives_far_from_where_it_was_prepared(seed):
    rng, kind = np.random.default_rng(seed), KINDS[(seed + 1) % len(KINDS)]
    options = {"level": rng.uniform(-0.5, 0.5, 2), "phase": rng.uniform(0, 3), "lead_hopping": rng.uniform(1.5, 3)}
    junction = jb.models.chain(2, temperature=0.2, **options)
    place = {"gate": 0, "peierls": (0, 1), "pairing": 1, "terms": hermitian(rng, 2)}.get(kind, "L")
    height = rng.uniform(0.5, 1.2)

    def drive(times):
        pulse = Step(height, *times)
        return {kind: [(place, pulse)] if kind == "terms" else {place: pulse}}

    def observed(times):
        result = solver(**drive(times))
        return (jnp.stack([result.current["L"][0], result.density[0, 0]]),) * 2

    def exact(times):
        return exact_after_square(junction, kind, place, (height, *times), 8.0)

    solver = jb.prepare(junction, [8.0], **drive((1.0, 4.0)), method="states" if seed % 2 else "contour")
    both = jax.jit(jax.jacfwd(observed, has_aux=True))
    for times in np.sort(rng.uniform(0.1, 7, (5, 2))):
        slopes, values = both(times)
        differences = [(exact(times + 1e-4 * one) - exact(times - 1e-4 * one)) / 2e-4 for one in np.eye(2)]
        np.testing.assert_allclose(values, exact(times), atol=2e-3)
        np.testing.assert_allclose(slopes.T, differences, atol=5e-3)


@pytest.mark.slow
def test_the_second_derivative_by_a_switching_time():
    junction = jb.models.chain(2, level=0.2, phase=2, lead_hopping=2, temperature=0.2)
    solver = jb.prepare(junction, [8.0], phase={"L": Step(1.5, 1.0, 4.03)})
    values = [exact_after_square(junction, "phase", "L", (1.5, 1.0, 4.03 + k * 1e-2), 8.0)[1] for k in (-1, 0, 1)]
    curvature = jax.jit(jax.jacfwd(jax.jacfwd(lambda x: solver(phase={"L": Step(1.5, 1.0, x)}).density[0, 0])))(4.03)
    assert abs(curvature) > 0.05 and curvature == pytest.approx(np.diff(values, 2)[0] / 1e-4, abs=5e-3)


@pytest.mark.slow
def test_equilibrium_does_not_age_so_a_later_jump_gives_what_one_at_the_start_does():
    qubit, after = jb.models.point_contact(0.97, gamma=5.0, phase=np.pi), np.linspace(0, 2, 201)
    expected = jb.simulate(qubit, after, gate={0: 3.0}, tolerance=2e-4)
    found = jb.simulate(qubit, 20 + after, gate={0: Step(3.0, start=20)})
    np.testing.assert_allclose(found.current["L"], expected.current["L"], atol=1.2e-3)
    (steps,) = found.settings["stages"]
    assert steps["time_step"] > 20 * steps["smallest_step"]


@pytest.mark.slow
def test_a_diverging_current_warns_for_its_own_times_alone():
    """It goes as the logarithm of the time since the jump."""
    times = 1 + np.array([0, 2e-7, 0.01, 0.02, 0.04, 2])
    with pytest.warns(jb.AccuracyWarning, match=r"at t = 1.0000002, .* 1 of the 6 times miss it"):
        result = jb.simulate(jb.models.dot(phase=1), times, phase={"L": Step(1.2, 1.0)})
    assert (result.error > 1e-3).tolist() == [False, True, False, False, False, False]
    first, second = np.diff(result.current["L"][2:5])
    assert first > 0.2 and second == pytest.approx(first, rel=0.05)


@pytest.fixture(scope="module")
def solver():
    return jb.prepare(jb.models.dot(), np.linspace(0, 10, 21), bias={"L": Ramp(0.5, 3.0)})


@pytest.mark.slow
def test_a_sweep_under_jit_warns_once_or_raises_and_only_beyond_the_prepared_range(solver):
    sweep = jax.jit(jax.vmap(lambda bias: solver(bias={"L": Ramp(bias, 3.0)}).current["L"]))
    for biases, count in (([0.0, 0.3, -0.8], 0), ([0.5, 2.0, 2.2], 1)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sweep(np.array(biases)).block_until_ready()
            jax.effects_barrier()
        assert ["outside the range" in str(one.message) for one in caught] == [True] * count
    with pytest.raises(RuntimeError, match="misses the tolerance"):
        sweep(np.array([0.5, 0.3, 20.0])).block_until_ready()


@pytest.mark.parametrize(("warn", "callbacks"), [(True, 1), (False, 0)])
def test_that_takes_one_callback_which_can_be_turned_off(solver, warn, callbacks):
    def slopes(biases):
        return jax.vmap(jax.grad(lambda bias: solver(bias={"L": bias}, warn=warn).density.sum()))(biases)

    text = jax.jit(jax.vmap(slopes)).lower(np.ones((2, 3))).as_text()
    assert len(re.findall(r"custom_call @\w*callback", text)) == callbacks


@pytest.mark.slow
def test_more_jumps_than_a_solver_has_room_for_are_noticed():
    def train(period):
        return {"L": lambda t: jnp.where(t % period < 0.5, 0.5, 0.0)}

    solver = jb.prepare(jb.models.dot(), [6.0], bias=train(5.0))

    def is_complete(period):
        drive = parse_drive(solver.junction, bias=train(period))
        return Signals(drive, 6.0, 1.0).jumps(solver._plan.tested_jumps).is_complete

    assert jax.jit(jax.vmap(is_complete))(np.array([4.0, 1.0])).tolist() == [True, False]
