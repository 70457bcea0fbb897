import jax
import jax.numpy as jnp
import numpy as np
import pytest
from referees.finite import Finite, true_error

import jaxbdg as jb
from jaxbdg.pulses import Ramp, Sine

DOT = jb.models.dot(level=0.3, phase=1, lead_hopping=1.5, temperature=0.2)
TIMES, DRIVE = [1.0, 3.0], {"bias": {"L": Ramp(0.8, 1.5)}, "gate": {0: Sine(0.3, 1.0)}}


def hubbard(u):
    def dress(center, seen):
        return center[0] + np.diag(u * seen["density"] / 2), center[1] + np.diag(u * np.diag(seen["pairing"]))

    return dress


@pytest.mark.parametrize(("u", "method"), [(-1.5, "contour"), (1.5, "contour"), (-1.5, "states")])
def test_a_driven_hubbard_dot_matches_self_consistent_finite_leads(u, method):
    result = jb.simulate(DOT, TIMES, **DRIVE, interaction=jb.Hubbard(u), method=method)
    error = true_error(result, Finite(DOT, 35, **DRIVE, breaks=[1.5]).solve_interacting(TIMES, hubbard(u)))
    assert error.max() < 1e-3 and (error < 3 * result.error).all()


@pytest.mark.slow
def test_the_self_consistent_step_is_of_second_order():
    expected = Finite(DOT, 35, **DRIVE, breaks=[1.5]).solve_interacting(TIMES, hubbard(-1.5))
    options = {"interaction": jb.Hubbard(-1.5), "extrapolate": False, "tolerance": 1e-5}
    with pytest.warns(jb.AccuracyWarning):
        coarse, fine = (jb.simulate(DOT, TIMES, **DRIVE, **options, time_step=step) for step in (0.1, 0.05))
    assert true_error(coarse, expected).max() / true_error(fine, expected).max() == pytest.approx(4, rel=0.1)


def test_without_a_drive_it_stays_put_at_its_equilibrium():
    result = jb.simulate(DOT, np.linspace(0, 5, 11), interaction=jb.Hubbard(-1.5))
    for values in (result.current["L"], result.density, result.pairing):
        assert np.abs(values - values[:1]).max() < 1e-8
    state = jb.equilibrium(DOT, interaction=jb.Hubbard(-1.5))
    np.testing.assert_allclose(result.density[0], state.density, atol=1e-3)
    np.testing.assert_allclose(jb.mean_field(DOT, jb.Hubbard(-1.5)).pairing[0], -1.5 * state.pairing, atol=1e-6)


def test_a_self_consistent_pairing_field_is_no_source_of_charge():
    """With one step throughout. Where it changes, the error jumps, and a difference over 0.01 magnifies that."""
    times = np.linspace(0, 3, 301)
    result = jb.simulate(DOT, times, **DRIVE, interaction=jb.Hubbard(-1.5), tolerance=1e-4, time_step=0.025)
    inflow = result.current["L"] + result.current["R"]
    np.testing.assert_allclose(np.diff(result.density[:, 0]) / 0.01, (inflow[1:] + inflow[:-1]) / 2, atol=1e-4)


@pytest.mark.slow
def test_the_gradient_through_a_self_consistent_run(either_mode):
    solver = jb.prepare(DOT, TIMES, **DRIVE, interaction=jb.Hubbard(-1.5))

    def current(u):
        return solver(bias={"L": Ramp(u, 1.5)}, gate=DRIVE["gate"]).current["L"][-1]

    expected = float(current(0.8001) - current(0.7999)) / 2e-4
    assert jax.jit(jax.grad(current))(0.8) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_users_function_with_peierls_phases():
    def fields(state):
        return {"potential": 0.5 * jnp.flip(state.density), "peierls": {(1, 0): 0.4 * state.bond_current(0, 1)}}

    def dress(center, seen):
        turn = np.exp(0.4j * seen["bonds"][0, 1])
        return center[0] * [[1, 1 / turn], [turn, 1]] + np.diag(0.5 * seen["density"][::-1]), center[1]

    junction = jb.models.chain(2, phase=1.5, lead_hopping=1.5, temperature=0.2)
    result = jb.simulate(junction, TIMES, **DRIVE, interaction=fields)
    assert true_error(result, Finite(junction, 35, **DRIVE, breaks=[1.5]).solve_interacting(TIMES, dress)).max() < 1e-3


def test_a_condensate_forms_between_normal_leads():
    state = jb.equilibrium(jb.models.dot(gamma=0.1, gap=0), interaction=jb.Hubbard(-2.0, neutral=1))
    pair = abs(state.pairing[0])
    assert pair > 0.4 and pair == pytest.approx(np.arctan(2 * pair / 0.1) / np.pi, abs=1e-6)


@pytest.mark.slow
def test_a_failure_to_converge_gives_the_residual():
    with pytest.raises(RuntimeError, match=r"did not converge. The residual is \d"):
        jb.equilibrium(
            jb.Junction(0, {}, temperature=1), interaction=lambda s: {"potential": jnp.where(s.density > 1, 1.0, -1.0)}
        )
