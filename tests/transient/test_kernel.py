"""The kernel in Dyson form, against steps that are taken one by one."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.pulses import Ramp, Sine, Spline
from jaxbdg.transient import layout
from jaxbdg.transient.contour import eigenbasis, method
from jaxbdg.transient.control.estimate import Estimator

REFERENCE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "reference_solver.py"))
TIMES = np.linspace(0, 3, 7)


def assert_same(found, expected, atol):
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, other, atol=atol, rtol=0)


@pytest.fixture(scope="module")
def reference():
    """The plain solver's current, extrapolated from two steps whose middles coincide."""
    chain = REFERENCE["Chain"]()
    (times, coarse), (_, fine) = (REFERENCE["current"](chain, 0.8, 0.06 / k, 50 * k, nodes=60) for k in (1, 3))
    return jb.models.chain(**chain._asdict()), times[4::5], ((9 * fine[1::3] - coarse) / 8)[4::5]


@pytest.mark.parametrize("options", [{}, {"observe": ["L"]}, {"method": "states"}], ids=str)
def test_against_the_reference_solver(reference, options):
    junction, times, expected = reference
    found = jb.simulate(junction, times, bias={"L": 0.8}, tolerance=1e-4, **options)
    np.testing.assert_allclose(found.current["L"], expected, atol=1e-4, rtol=0)


def test_the_forces_of_every_drive_take_the_steps_of_a_direct_solve(monkeypatch):
    junction = jb.models.chain(4, level=0.2, phase=1.0, lead_hopping=2.0)
    arguments = {
        "bias": {"L": 0.7},
        "gate": {1: Sine(0.4, 1.3)},
        "pairing": {2: Ramp(0.3j, 2.0)},
        "occupations": True,
        "method": "states",
        "tolerance": 1e-2,
    }
    by_kernel = jb.simulate(junction, TIMES, **arguments)
    monkeypatch.setattr(layout, "_LARGEST_DENSE", 0)
    assert_same(by_kernel, jb.simulate(junction, TIMES, **arguments), 1e-11)


def test_the_unit_vectors_give_what_the_eigenbasis_does(monkeypatch):
    junction, arguments = jb.models.dot(level=0.2, phase=1.0), {"bias": {"L": 0.7}, "occupations": True}
    diagonal = jb.simulate(junction, TIMES, **arguments)
    monkeypatch.setattr(eigenbasis, "_MOST_CANCELLED", 0)
    assert_same(diagonal, jb.simulate(junction, TIMES, **arguments), 1e-11)


def test_a_critically_damped_junction_has_no_eigenbasis_and_is_still_right(monkeypatch):
    """Two sites with the hopping t, of which one leaks at the rate 4t, have one eigenvector for their electrons."""
    junction = jb.Junction([[0, 0.5], [0.5, 0]], {"L": jb.WideBandLead(2.0, 0.0, 0)}, temperature=0.1)
    made = []
    monkeypatch.setattr(method, "diagonalise", lambda *given: made.append(eigenbasis.diagonalise(*given)) or made[-1])
    found, expected = (jb.simulate(junction, TIMES, gate={1: 0.6}, method=name) for name in ("contour", "states"))
    assert made and all(basis.energies is None for basis in made)
    np.testing.assert_allclose(found.density, expected.density, atol=1e-3, rtol=0)


@pytest.mark.parametrize("drive", ["phase", "gate"])
def test_a_slow_pulse_takes_steps_that_are_far_longer_than_the_inverse_band_width(drive):
    """What the midpoints lose of the deep states' kinetic energy must not leak into a current as the hopping turns."""
    junction = jb.models.chain(2, level=0.2, hopping=2.0, lead_hopping=10.0)
    pulse = {drive: {"L" if drive == "phase" else 0: Spline([0.4, 0.8, 0.4], 0, 20)}}
    found = jb.simulate(junction, np.arange(21.0), **pulse)
    assert found.settings["stages"][0]["steps"] < 600
    finer = jb.simulate(junction, np.arange(21.0), **pulse, tolerance=2e-5)
    np.testing.assert_allclose(found.current["L"], finer.current["L"], atol=1e-3, rtol=0)
    np.testing.assert_allclose(found.bond_currents, finer.bond_currents, atol=1e-3, rtol=0)


def test_fits_that_are_not_checked_again_are_charged_more_than_a_check_would_find(monkeypatch):
    junction, known, rounds = jb.models.dot(level=4.0, lead_hopping=1.0), Estimator._known_error_of_rows, []
    monkeypatch.setattr(Estimator, "_known_error_of_rows", lambda *given: rounds.append(known(*given)) or rounds[-1])
    kept = jb.simulate(junction, np.arange(11.0), gate={0: Sine(0.5, 2.0)})
    assert rounds[0] is None and rounds[-1] is not None
    monkeypatch.setattr(Estimator, "_known_error_of_rows", lambda *_: None)
    checked = jb.simulate(junction, np.arange(11.0), gate={0: Sine(0.5, 2.0)})
    assert checked.error.max() <= kept.error.max() <= 1e-3
    np.testing.assert_allclose(kept.density, checked.density, atol=1e-3, rtol=0)
