"""The kernel in Dyson form, against steps that are taken one by one."""

import functools
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.pulses import Ramp, Sine, Spline, Step
from jaxbdg.transient import kernel, layout, step
from jaxbdg.transient.contour import eigenbasis, method, rows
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


@pytest.mark.parametrize(
    "options",
    [
        {"occupations": True},
        {"method": "states"},
        pytest.param({"interaction": jb.Hubbard(-0.5)}, marks=pytest.mark.slow),
        pytest.param({"interaction": jb.Hubbard(-0.5), "method": "states"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_plain_steps_for_a_drive_on_every_site_are_those_of_the_kernel(monkeypatch, options):
    junction = jb.models.chain(5, level=0.2, phase=1.0, lead_hopping=2.0, temperature=0.1)
    drive = {"gate": {k: Sine(0.1 * (k + 1), 1.3) for k in range(5)}}
    with monkeypatch.context() as patch:
        patch.delattr(kernel.Coupling, "t_matrix")
        plain = jb.simulate(junction, TIMES, **drive, **options)
    monkeypatch.setattr(layout, "_FEW", 10)
    cheapest = rows.Basis.cheapest  # the basis shows in what becomes of the fits' errors
    monkeypatch.setattr(rows.Basis, "cheapest", lambda own: cheapest(own.finished(is_dense=False)))
    assert_same(plain, jb.simulate(junction, TIMES, **drive, **options), 1e-9)


def test_single_states_take_the_same_steps_by_the_kernel_and_on_a_band(monkeypatch):
    junction, drive = jb.models.chain(8, phase=2.0, lead_hopping=2.0), {"bias": {"L": 0.2}, "gate": {7: Sine(0.4, 1.3)}}
    with monkeypatch.context() as patch:
        patch.delattr(step.Center, "cayley")
        by_kernel = jb.evolve(junction, TIMES, **drive)
    monkeypatch.setattr(layout, "_LARGEST_DENSE", 0)
    monkeypatch.delattr(kernel.Coupling, "t_matrix")
    np.testing.assert_allclose(by_kernel.propagator, jb.evolve(junction, TIMES, **drive).propagator, atol=1e-11, rtol=0)


def link(sites=2, **options):
    return jb.models.rashba(sites, hopping=2.0, spin_orbit=0.8, zeeman=0.3, mu=2.0, phase=2.0, **options)


def between_p_waves(onsite):
    """A topological lead has a Majorana mode at its end, which is a lone one if the other lead is trivial."""
    leads = {
        "L": jb.Lead(0.0, -1.0, 0.0, [[0.5, 0]], hopping_gap=0.4),
        "R": jb.Lead(onsite, -1.0, 0.0, [[0, 0.5]], hopping_gap=0.3j),
    }
    return jb.Junction([[0.1, -1], [-1, 0.3]], leads, form="general")


def normal_and_wide():
    leads = {"N": jb.Lead(np.diag([0.3, -0.1]), -np.eye(2), 0, 0.7 * np.eye(2)), "L": jb.WideBandLead(1.0, 1j, (0, 1))}
    return jb.Junction([[0.2, 0.3j], [-0.3j, -0.4]], leads, form="general", temperature=0.1)


GENERAL = {
    "lone_majorana": (between_p_waves(3.0), {"gate": {0: Sine(0.5, 1.0)}}),
    "two_majoranas": (
        between_p_waves(0.0),
        {"bias": {"L": 0.4}, "occupations": True, "peierls": {(0, 1): Ramp(0.5, 2.0)}},
    ),
    "sectors": (normal_and_wide(), {"bias": {"N": 0.6}, "observe": ["L"]}),
    "filling": (link(), {"phase": {"L": Sine(0.4, 0.3)}, "occupations": True, "filling": {0: 0.3}}),
    "long": (link(8, dynes=0.02), {"bias": {"L": 0.5}, "gate": {(2, 3): Ramp(0.5, 1.0)}}),
    "circuit": (link(1), {"circuit": jb.Circuit("L", resistance=2.0, capacitance=0.5, source=Ramp(0.4, 2.0))}),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (k > 0)) for k, name in enumerate(GENERAL)]
)
def test_real_numbers_give_what_complex_ones_do_in_the_general_form(monkeypatch, name):
    (junction, arguments), halved, made = GENERAL[name], eigenbasis.Eigenbasis.halved, []
    monkeypatch.setattr(eigenbasis.Eigenbasis, "halved", lambda *given: made.append(halved(*given)) or made[-1])
    real = jb.simulate(junction, TIMES, **arguments, method="contour", tolerance=1e-2)
    assert made and all(basis.parts == 2 for basis in made)
    monkeypatch.setattr(eigenbasis, "_ASYMMETRY", 0)
    assert_same(real, jb.simulate(junction, TIMES, **arguments, method="contour", tolerance=1e-2), 1e-9)
    assert made[-1].parts == 1


def test_the_occupation_of_a_lone_majorana_mode_does_not_depend_on_its_phase():
    junction, arguments = GENERAL["lone_majorana"]
    found, expected = (
        jb.simulate(junction, TIMES, **arguments, occupations=True, method=own) for own in ("contour", "states")
    )
    np.testing.assert_allclose(found.bound.occupations, expected.bound.occupations, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_real_numbers_have_the_derivatives_by_a_height_and_a_switching_time():
    def charge(numbers, run):
        return run(bias={"L": Step(numbers[0], stop=numbers[1])}).current["L"].sum()

    junction, numbers, changes = normal_and_wide(), np.array([0.6, 1.7]), 1e-2 * np.eye(2)
    solver = jb.prepare(junction, TIMES, bias={"L": Step(0.6, stop=1.7)}, method="contour")
    by_states = functools.partial(jb.simulate, junction, TIMES, method="states", tolerance=1e-4)
    expected = [(charge(numbers + own, by_states) - charge(numbers - own, by_states)) / 2e-2 for own in changes]
    np.testing.assert_allclose(jax.jit(jax.grad(lambda own: charge(own, solver)))(numbers), expected, rtol=1e-2)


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
