"""Junctions that a conserved quantity splits, against a finite system that knows nothing of it."""

import numpy as np
import pytest
from referees.finite import Finite, true_error
from referees.strips import strip

import jaxbdg as jb
from jaxbdg.drive.controls import parse_drive
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import to_nambu
from jaxbdg.transient import choice
from jaxbdg.transient.contour.parts import conserved_parts

BIAS, PULSE = {"L": jb.pulses.Sine(0.6, 1.0)}, jb.pulses.Sine(0.5, 0.7)
CLEAN, DIRTY = np.outer([0.3, -3, 1], np.ones(3)), np.random.default_rng(0).normal(size=(3, 3))
COMMON = {"mu": 3.2, "temperature": 0.2}
# The junction, its drive, and the sizes of the parts that are run.
CASES = {
    "electrons": (strip(3 * DIRTY, flux=0.3, **COMMON), {"bias": BIAS, "peierls": {(1, 4): PULSE}}, [9]),
    "localised electrons": (strip(1e3 * np.cos(np.arange(20))[:, None], **COMMON), {"bias": BIAS}, [20]),
    "transverse waves": (strip(CLEAN, (0.5j, 1), **COMMON), {"bias": BIAS}, [6, 6, 6]),
    "a gate that keeps the mirror": (strip(CLEAN, (0, 1), **COMMON), {"gate": {4: PULSE}}, [6, 12]),
    "a gate that does not": (strip(CLEAN, (0, 1), **COMMON), {"gate": {3: PULSE}}, []),
    "driven pairing": (strip(DIRTY, **COMMON), {"pairing": {4: PULSE}}, []),
}


@pytest.mark.parametrize("name", CASES)
def test_only_what_the_drive_keeps_apart_is_split(name):
    junction, drive, sizes = CASES[name]
    parts = conserved_parts(OpenSystem(to_nambu(junction)), parse_drive(junction, **drive).controls)
    assert sorted(part.system.size for part in parts) == sizes


@pytest.mark.parametrize(
    "name", ["electrons", "transverse waves", pytest.param("a gate that keeps the mirror", marks=pytest.mark.slow)]
)
def test_the_parts_add_up(name, monkeypatch):
    monkeypatch.setattr(choice, "_WORTH_SPLITTING", 0)
    (junction, drive, _), times = CASES[name], [0.0, 1.0, 3.0]
    result, expected = (
        jb.simulate(junction, times, **drive, method="contour"),
        Finite(junction, 45, **drive).solve(times),
    )
    assert np.ptp(expected["density"], axis=0).max() > 0.03
    assert true_error(result, expected).max() < 1e-3
    bound = jb.equilibrium(junction).bound.density
    assert bound.max() > 0.1
    np.testing.assert_allclose(result.bound.density[0], bound, atol=1e-6)


def test_a_prepared_solver_keeps_the_holes_for_a_later_pairing_drive(monkeypatch):
    monkeypatch.setattr(choice, "_WORTH_SPLITTING", 0)
    junction, drive = jb.models.dot(gap=0, lead_hopping=2.0, temperature=0.2), {"pairing": {0: PULSE}}
    result = jb.prepare(junction, [2.0], bias={"L": 1.0}, method="contour")(**drive)
    assert true_error(result, Finite(junction, 50, **drive).solve([2.0])).max() < 1e-3 < abs(result.pairing[0, 0]) / 10
