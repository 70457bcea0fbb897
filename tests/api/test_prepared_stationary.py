"""`prepare_stationary`: one plan serves other junctions and biases under `jit` and `vmap`, or says that it fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from referees import ladder

import jaxbdg as jb
from jaxbdg.analysis import current_phase, iv_curve
from jaxbdg.models import chain, dot, kitaev, point_contact
from jaxbdg.pulses import Sine

slow = pytest.mark.slow


def swept(function, points, last_fails=False):
    """The values at all points from one program, which must lower for CUDA with no call to the host."""
    program, points = jax.jit(jax.vmap(function)), np.array(points, float)
    assert "callback" not in jax.export.export(program, platforms=["cuda"])(points).mlir_module()
    if not last_fails:
        return np.asarray(program(points))
    with pytest.raises(RuntimeError, match="misses the tolerance"):
        program(points).block_until_ready()
    return np.asarray(program(np.append(points[:-1], points[:1], axis=0)))


@slow
def test_a_curve_serves_other_contacts_and_raises_beyond_its_ladder():
    solver, biases = jb.prepare_stationary(iv_curve, point_contact(0.9), [0.45], tolerance=1e-5), [0.47, 2.2]
    points = [(0.9, 1.0), (0.03, 1.07), (0.9, 8.0)]
    currents = swept(lambda p: solver(point_contact(p[0], gap=p[1]), biases).current, points, last_fails=True)
    expected = [[ladder.current(transmission, bias, (gap, gap)) for bias in biases] for transmission, gap in points[:2]]
    np.testing.assert_allclose(currents[:2], expected, rtol=1e-5)
    assert (
        solver(point_contact(0.9), [0.05, 2.2]).current[0]
        == iv_curve(point_contact(0.9), [0.05, 2.2], tolerance=1e-5).current[0]
    )


@slow
def test_a_steady_state_serves_other_levels_and_biases_and_has_their_slopes():
    def junction(level):
        return dot(level=level, gamma=1.5, dynes=0.02)

    def observed(function, point, **options):
        state = function(junction(point[0]), bias={"L": point[1]}, **options)
        return jnp.append(state.density, state.pairing.real)

    solver = jb.prepare_stationary(jb.steady_state, junction(0), bias={"L": 0.8}, tolerance=1e-3)
    points, way = np.array([(0.4, 0.93), (-0.3, 2.5), (0, -0.9)]), np.array([1.0, 0.5])  # the last has other sidebands
    found = swept(lambda p: jnp.array(jax.jvp(lambda q: observed(solver, q), (p,), (way,))), points, last_fails=True)
    for point, (values, slopes) in zip(points[:2], found):
        above, below = (observed(jb.steady_state, point + step * way) for step in (1e-3, -1e-3))
        np.testing.assert_allclose(values, (above + below) / 2, atol=1e-3)
        np.testing.assert_allclose(slopes, (above - below) / 2e-3, atol=3e-3)


@slow
def test_levels_are_followed_until_their_number_changes():
    def junction(point):
        return chain(3, level=point[0], phase=point[1], lead_hopping=2.0)

    points = [(0.1, 1.0), (0.12, 1.3), (6.0, 1.0)]
    solver = jb.prepare_stationary(jb.bound_states, junction(points[0]))
    energies = swept(lambda p: solver(junction(p)).energies, points, last_fails=True)
    np.testing.assert_allclose(energies[:2], [jb.bound_states(junction(p)).energies for p in points[:2]], atol=1e-7)
    assert len(solver(junction(points[2]))) == len(jb.bound_states(junction(points[2]))) != energies.shape[1]
    exported = jax.export.export(jax.jit(lambda point: solver(junction(point)).energies))(np.zeros(2))
    assert np.isnan(exported.call(np.array(points[2]))).all()


@slow
def test_an_equilibrium_keeps_its_filling_and_its_shares():
    def observed(state):
        return jnp.array([state.current["L"], state.bound.current["L"], state.density[0]])

    points = [(0, 1, 0), (0.3, 2, 0.1), (2, 1, 5)]
    junctions = [dot(level=level, phase=phase, temperature=temperature) for level, phase, temperature in points]
    solver = jb.prepare_stationary(jb.equilibrium, junctions[0], filling={0: 0.3})
    found = swept(lambda p: observed(solver(dot(level=p[0], phase=p[1], temperature=p[2]))), points)
    np.testing.assert_allclose(found, [observed(jb.equilibrium(one, filling={0: 0.3})) for one in junctions], atol=1e-6)


@slow
def test_a_plain_call_takes_all_its_numbers_and_plans_anew_if_they_leave_the_scale():
    solver = jb.prepare_stationary(current_phase, dot(lead_hopping=2.0), [1.0])
    other = dot(level=0.3, gamma=0.4, gap=(1, 0.7), lead_hopping=3.0, temperature=0.1, dynes=0.02)
    assert solver(other, [2.0]) == pytest.approx(current_phase(other, [2.0]), abs=1e-6)
    scaled = solver(dot(gamma=1e7, gap=1e7, lead_hopping=2e7), [2.0])
    assert scaled / 1e7 == pytest.approx(current_phase(dot(lead_hopping=2.0), [2.0]), abs=1e-6)


@slow
def test_general_leads_are_served_through_the_host():
    solver, phases = jb.prepare_stationary(current_phase, kitaev(gap=0.5), [1.0]), np.array([1.0, 2.5])
    value, slope = jax.jit(jax.value_and_grad(lambda gap: solver(kitaev(gap=gap), phases).sum()))(0.6)
    above, below = (current_phase(kitaev(gap=gap), phases, tolerance=1e-10).sum() for gap in (0.6001, 0.5999))
    assert value == pytest.approx((above + below) / 2, abs=1e-6)
    assert slope == pytest.approx((above - below) / 2e-4, abs=1e-5)


def curve():
    return jb.prepare_stationary(iv_curve, point_contact(0.5), [2.5])


REFUSED = {
    "function must be.*use prepare": lambda: jb.prepare_stationary(jb.simulate, dot(), [1.0]),
    "iv_curve cannot be prepared.*biases": lambda: jb.prepare_stationary(iv_curve, dot()),
    "Unknown argument 't_max'": lambda: jb.prepare_stationary(iv_curve, dot(), [1.0], t_max=10),
    "biases: 0 is 0, too small": lambda: jb.prepare_stationary(iv_curve, point_contact(0.5), [2.5, 0]),
    "junction has other kind": lambda: curve()(dot(), [2.5]),
    "gained or lost its gap": lambda: curve()(point_contact(0.5, gap=(0, 1)), [2.5]),
    "keeps its options": lambda: curve()(point_contact(0.5)),
    "Unknown argument 'tolerance'": lambda: curve()(point_contact(0.5), [2.5], tolerance=0.1),
    "form of the prepared one": lambda: curve()(point_contact(0.5), [2.5], bias={"L": Sine(0.1, 1.0)}),
    "without any level": lambda: jb.prepare_stationary(jb.bound_states, dot(gap=0))(dot(gap=0)),
    "An interaction has no": lambda: jb.prepare_stationary(
        jb.equilibrium, dot(), interaction=jb.Hubbard(0.1), tolerance=0.1
    )(dot()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()
