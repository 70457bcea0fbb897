"""Lattice models put levels on band edges, on each other and at mu."""

import numpy as np
import pytest
from referees.finite import Finite
from scipy.linalg import lapack

import jaxbdg as jb
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import to_nambu


def flake(contacts, level, mu, gap):
    """A square of 3 x 3 sites, whose level at 4 is threefold."""
    points = np.argwhere(np.ones((3, 3)))
    center = 4 * np.eye(9) - (np.abs(points[:, None] - points).sum(axis=2) == 1)
    leads = {name: jb.Lead(level, -1, gap, -np.eye(9)[[site]]) for name, site in zip("AB", contacts)}
    return jb.Junction(center, leads, mu=mu, temperature=0.1)


@pytest.mark.parametrize(
    ("contacts", "level", "mu", "gap"),
    [((1, 3), 2, 1, 0), ((0, 8), 2, 3.5, 0), ((0, 1), 6, 4, 0), ((4, 4), 4, 4, 0.3), ((1, 7), 3, 3, 1)],
    ids=["upper edge", "upper edge, corners", "lower edge and mu", "mu, inside the gap", "edge of the gap"],
)
def test_no_level_is_lost(contacts, level, mu, gap):
    junction = flake(contacts, level, mu, gap)
    expected = Finite(junction, 100).solve([0.0])["density"][0]
    np.testing.assert_allclose(jb.equilibrium(junction, tolerance=1e-5).density, expected, atol=1e-5, rtol=0)


def test_a_solve_at_the_very_energy_of_a_dark_level_is_right():
    junction = jb.Junction(np.diag([0.0, -1.0]), {"L": jb.WideBandLead(2.0, 0, 0)})
    states = OpenSystem(to_nambu(junction)).scattering_states(np.array([-1.0]), np.zeros(4))[0]
    expected = np.array([1, 0, 1, 0]) / (2 * np.pi)  # a Lorentzian of half width 1, at a distance of 1
    np.testing.assert_allclose((np.abs(states.amplitudes) ** 2).sum(axis=0), expected, atol=1e-9)


def test_a_solve_that_fails_is_an_error(monkeypatch):
    system, solve = OpenSystem(to_nambu(jb.models.dot())), lapack.zgbsv
    monkeypatch.setattr(lapack, "zgbsv", lambda *given, **options: (*solve(*given, **options)[:3], 1))
    with pytest.raises(np.linalg.LinAlgError, match="singular at the energy -2 "):
        system.scattering_states(np.array([-2.0]), np.zeros(2))
