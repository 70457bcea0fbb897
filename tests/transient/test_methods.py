"""The two methods share no mesh, so each is the other's referee."""

import jax
import numpy as np
import pytest
from referees.finite import Finite, true_error

import jaxbdg as jb
from jaxbdg.api.arguments import parse_request
from jaxbdg.drive.controls import parse_drive
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import survey
from jaxbdg.pulses import Gaussian, Ramp, Sine, Step
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import to_nambu
from jaxbdg.transient import choice, layout
from jaxbdg.transient.choice import with_method
from jaxbdg.transient.options import Options
from jaxbdg.transient.start import start

TIMES = np.linspace(0, 8, 17)
EVERY_DRIVE = {
    "bias": {"L": Step(0.7, 0.5, 3.3)},
    "gate": {1: Sine(0.4, 1.3)},
    "peierls": {(0, 1): Ramp(0.8, 2.0)},
    "pairing": {0: Gaussian(0.3j, 4.0, 1.0)},
    "terms": [([[0, 1j], [-1j, 1]], Sine(0.2, 0.6))],
}
CASES = {
    "every drive": (
        jb.models.chain(2, level=0.2, phase=1, gap=(1, 0.6), lead_hopping=2, temperature=0.2),
        EVERY_DRIVE | {"filling": {0: 0.3}, "occupations": True, "operators": {"x": [[0, 1], [1, 0]]}},
    ),
    "a normal lead at T = 0": (jb.models.dot(level=0.4, gap=(0, 1), gamma=(0.1, 1)), {"bias": {"L": 0.6}}),
    "a nearly cold normal lead": (jb.models.dot(gap=(0, 1), temperature=1e-7), {"bias": {"L": 0.6}}),
    "Majorana modes": (jb.models.kitaev(gap=0.6, mu=0.4, phase=1), {"bias": {"L": 0.3}, "occupations": True}),
    "zero modes": (jb.models.dot(phase=np.pi), {"gate": {0: Ramp(0.5, 1.0)}, "filling": {0: 0.0}}),
    "a dark state at mu": (
        jb.Junction([[0.3, 1, 1], [1, 0, 0], [1, 0, 0]], {"L": jb.WideBandLead(1.0, 0.0, 0)}),
        {"gate": {1: Ramp(0.8, 1.0)}, "filling": {0: 0.5}},
    ),
    "a narrow resonance": (
        jb.Junction([[0, 0.003], [0.003, -1.5]], {"L": jb.WideBandLead(1.0, 1.0, 0)}),
        {"terms": [([[0, 1], [1, 0]], Ramp(0.5, 1.0))]},
    ),
}


def assert_agree(first, second):
    """Each promises to be within the tolerance, and within three times its own estimate."""
    allowed = np.minimum(3 * first.error, 1e-3) + np.minimum(3 * second.error, 1e-3)
    for name in ("current", "density", "pairing", "bond_currents", "operators", "occupations"):
        for a, b in ((first, second), (first.bound, second.bound), (first.continuum, second.continuum)):
            for ours, theirs in zip(*(jax.tree.leaves(getattr(one, name)) for one in (a, b)), strict=True):
                assert (allowed >= np.abs(np.asarray(ours - theirs)).T).all(), name


@pytest.mark.parametrize(
    "name", [one if k < 3 else pytest.param(one, marks=pytest.mark.slow) for k, one in enumerate(CASES)]
)
def test_the_methods_agree_on_every_observable_and_part(name):
    junction, given = CASES[name]
    contour, states = (jb.simulate(junction, TIMES, **given, method=one) for one in ("contour", "states"))
    assert (contour.settings["method"], states.settings["method"]) == ("contour", "states")
    assert np.ptp(contour.density, axis=0).max() > 0.02
    assert_agree(contour, states)


@pytest.mark.slow
def test_a_run_ten_times_longer_needs_few_more_rows_and_ends_in_the_steady_state(reference):
    (case,) = (one for one in reference["steady"] if one["bias"] == 1.0)
    period = np.pi * np.arange(16) / 16
    short, long = (jb.simulate(jb.models.dot(), end + period, bias={"L": 1.0}) for end in (50, 500))
    assert long.settings["stages"][-1]["rows"] < 1.5 * short.settings["stages"][-1]["rows"] < 100
    assert np.mean(long.current["L"]) == pytest.approx(case["values"]["current"], abs=2e-4)


@pytest.mark.slow
def test_a_level_keeps_its_phase_for_thousands_of_periods():
    """After a kick the density rings at the splitting of the bound states, which no fit may shift."""
    junction, kick = jb.models.dot(phase=2.0), {0: Gaussian(0.002, 4.0, 1.0)}
    splitting = np.ptp(jb.bound_states(junction).energies)
    quarters = np.pi / 2 / splitting * np.arange(4)
    times = np.concatenate([2 * np.pi / splitting * periods + quarters for periods in (20, 200)])
    early, late = np.split(np.asarray(jb.simulate(junction, times, gate=kick, tolerance=1e-5).density[:, 0]), 2)
    assert np.ptp(early) > 1e-3
    np.testing.assert_allclose(late, early, atol=2e-5, rtol=0)


@pytest.mark.slow
def test_the_contour_method_takes_a_center_that_the_states_solve_as_a_band(monkeypatch):
    monkeypatch.setattr(layout, "_LARGEST_DENSE", 8)
    junction, bias = jb.models.chain(15, gamma=2, phase=1, lead_hopping=2, temperature=0.2), {"L": Step(0.7)}
    result = jb.simulate(junction, [1.0, 3.0], bias=bias, method="contour")
    assert true_error(result, Finite(junction, 60, bias=bias).solve([1.0, 3.0])).max() < 1e-3


@pytest.mark.parametrize("option", [{"states": 200}, {"cutoff": 30.0}], ids=min)
def test_some_options_need_real_states(option):
    given = {"bias": {"L": 1.0}, "tolerance": 1e-2} | option
    assert jb.simulate(jb.models.dot(), [2.0], **given).settings["method"] == "states"
    with pytest.raises(ValueError, match=f"{next(iter(option))} needs method='states'"):
        jb.simulate(jb.models.dot(), [2.0], **given, method="contour")


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="method must be 'auto', 'contour', 'states' or 'reduced', got 'floquet'"):
        jb.prepare(jb.models.dot(), [2.0], method="floquet")


@pytest.mark.parametrize(
    ("junction", "end", "expected"),
    [
        (jb.models.dot(), 20, "contour"),
        (jb.models.dot(lead_hopping=10.0), 5000, "contour"),
        (jb.models.chain(21, gamma=2, lead_hopping=10.0), 100, "contour"),
        (jb.models.chain(70, lead_hopping=1.0), 2, "states"),
        (jb.models.chain(300, lead_hopping=2.0), 50, "states"),
    ],
)
def test_auto_takes_the_contour_unless_the_center_is_long_against_the_run(junction, end, expected):
    drive = survey(Signals(parse_drive(junction, bias={"L": 0.5}), end, 1.0), 1.0, 1e-3)
    assert with_method(Options(), OpenSystem(to_nambu(junction)), [], drive, (), outputs=10).method == expected


def test_the_limit_of_a_dense_center_reaches_the_choice_and_the_engine(monkeypatch):
    junction = jb.models.chain(15, lead_hopping=2.0)
    request = parse_request(
        junction,
        [3.0],
        **dict.fromkeys(["phase", "gate", "peierls", "pairing", "terms"]),
        bias={"L": 0.5},
        tolerance=1e-2,
        method="states",
    )
    assert start(request)[0].layout(request.drive.controls).engine.center.slabs == 1
    monkeypatch.setattr(layout, "_LARGEST_DENSE", 8)
    assert start(request)[0].layout(request.drive.controls).engine.center.slabs > 1
    assert not choice.is_small(OpenSystem(to_nambu(junction)))
