"""Cells end on the jumps and obey their limits, whether the jumps are numbers or traced."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.drive.controls import parse_drive
from jaxbdg.drive.signals import Signals
from jaxbdg.pulses import Ramp, Sampled, Sine, Step
from jaxbdg.transient.control.windows import make_windows
from jaxbdg.transient.grids.cells import Limit, Pace, Tails, lay_cells

END = 30.0


@pytest.mark.parametrize("seed", range(20))
def test_cells_end_on_every_jump_and_obey_every_limit(seed):
    rng = np.random.default_rng(seed)
    jumps, starts = np.append(0, np.sort(rng.uniform(0, END, rng.integers(5)))), rng.uniform(0, END, 3)
    limits = [Limit(start, start + rng.random(), 10 ** rng.uniform(-3, -1)) for start in starts]
    cells = lay_cells(Pace(0.1, stride=10 ** rng.uniform(-3, 0)), limits, jumps, END)
    assert np.abs(cells.edges[:, None] - jumps).min(axis=0).max() < 1e-12 and cells.edges[-1] > END
    np.testing.assert_allclose(np.diff(cells.edges), 32 * cells.steps, rtol=1e-8)
    assert cells.steps.max() <= 0.1 * (1 + 1e-9)
    for start, stop, step in limits:
        inside = (cells.edges[1:] > start) & (cells.edges[:-1] < min(stop, END))
        assert cells.steps[inside].max() < 1.5 * step  # a cell that the ladder rounds up may reach a little way in


def test_traced_jumps_get_the_same_cells_wherever_they_lie():
    tails = Tails(Pace(0.1, stride=2e-3), (Limit(0, 0, 0.02),), (Limit(0, 0.5, 0.004),))
    traced = jax.jit(lambda jumps: tails.lay(jumps, END).edges)
    for seed in range(100):
        jumps = np.append(0, np.sort(np.random.default_rng(seed).uniform(0, 1.2 * END, 3)))
        known = tails.lay(jumps, END).edges
        np.testing.assert_allclose(traced(jumps)[: len(known)], known, atol=1e-11, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: Step(2, 1.0, x) * Sine(1, 0.5) + Ramp(1, 2.0, 6.0),
        lambda x: Ramp(2, 0.0, x) + Step(1, 1.0),
        lambda x: Sampled([0, 1.0, 1.0, x, x, 9.0], [0, 0, 1, 2, 0, 1]),
        lambda x: lambda t: jnp.where((t > 1) & (t < x), jnp.abs(t - 2.5), 0.0),
    ],
    ids=["step", "sudden ramp", "sampled", "function"],
)
def test_every_kind_of_pulse_tells_its_jumps_and_no_kinks(make):
    def jumps(x, expected=0):
        return Signals(parse_drive(jb.models.dot(), gate={0: make(x)}), END, 1.0).jumps(expected)

    np.testing.assert_allclose(jumps(4.0).times, [0, 1, 4], atol=1e-8)
    expected = jumps(4.0).tested
    found, slopes = jax.jit(lambda x: jax.jvp(lambda x: jumps(x, expected).times[:3], (x,), (1.0,)))(7.0)
    np.testing.assert_allclose([found, slopes], [[0, 1, 7], [0, 0, 1]], atol=1e-8)


def _squared_jumps(first, second):
    """A stand-in for a result, which is as cheap to differentiate as the jumps themselves."""
    drive = parse_drive(jb.models.dot(), bias={"L": Step(1.0, 1.0, first)}, gate={0: Step(0.5, second)})
    times = Signals(drive, 8.0, 1.0).jumps().times
    return (times**2 * (times < 8)).sum()


@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.jacrev(jax.grad(f)), lambda f: jax.jit(jax.hessian(f))])
@pytest.mark.slow
def test_a_second_derivative_is_refused_where_two_jumps_would_part(twice):
    curvature = twice(lambda times: _squared_jumps(*times))
    np.testing.assert_allclose(curvature(np.array([3.0, 4.0])), 2 * np.eye(2))
    with pytest.raises(Exception, match="jump at t = 3 coincides"):
        np.asarray(curvature(np.array([3.0, 3.0])))


def test_jumps_that_move_together_keep_their_second_derivative():
    assert jax.hessian(lambda time: _squared_jumps(time, time))(3.0) == pytest.approx(2)


def test_recent_outputs_stand_in_for_a_window_only_if_they_and_the_observables_are_many():
    drive, outputs = SimpleNamespace(since_jump=lambda t: t, amplitude=0.0, jumps=np.zeros(1)), np.arange(1.0, 200)
    few, many = (make_windows(drive, 1.0, outputs, np.zeros(0), count) for count in (1, 100))
    assert len(many.times) < 0.6 * len(few.times)
    for windows in few, many:
        first, after = windows.short.T
        np.testing.assert_array_equal(windows.times[after - 1], outputs)
        assert (after - first >= 3).all() and (windows.times[first] >= 0.75 * outputs).all()
