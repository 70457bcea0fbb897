"""Changes of description that change no physics, on seeded junctions."""

import dataclasses

import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Sine, Step

TIMES, TOLERANCE = np.linspace(0, 5, 11), 1e-4
BIAS = {"R": Step(0.7) + Sine(0.3, 1.3)}


def make(seed, scale=1.0, turn=1.0):
    rng = np.random.default_rng(seed)
    leads = {}
    for name in "LR":
        level, hopping, gap, coupling = scale * rng.uniform([-0.5, 1.8, 0.7, 0.7], [0.5, 2.2, 1, 1.2])
        leads[name] = jb.Lead(level, hopping, turn * gap * np.exp(6j * rng.random()), coupling)
    level, mu, temperature = scale * rng.uniform(0, 0.4, 3)
    return jb.Junction(level, leads, mu=mu, temperature=temperature * (seed % 2))


@pytest.fixture(scope="module", params=[0, 1])
def seed(request):
    return request.param


@pytest.fixture(scope="module")
def plain(seed):
    return jb.simulate(make(seed), TIMES, bias=BIAS, tolerance=TOLERANCE)


def assert_same(result, plain, atol, turn=1.0, scale=1.0):
    np.testing.assert_allclose(result.current["R"] / scale, plain.current["R"], atol=atol, rtol=0)
    np.testing.assert_allclose(result.density[:, 0], plain.density[:, 0], atol=atol, rtol=0)
    np.testing.assert_allclose(result.pairing[:, 0], turn * plain.pairing[:, 0], atol=atol, rtol=0)


def test_moving_lead_cells_into_the_center(seed, plain):
    junction = make(seed)
    left, right = (junction.leads[name] for name in "LR")
    level, hopping, gap, coupling = (one.item() for one in (left.onsite, left.hopping, left.gap, left.coupling))
    center = [[junction.hamiltonian.item(), coupling], [coupling, level]]
    leads = {"L": dataclasses.replace(left, coupling=[0, hopping], coupling_gap=None)}
    leads["R"] = dataclasses.replace(right, coupling=[right.coupling.item(), 0], coupling_gap=None)
    larger = dataclasses.replace(junction, hamiltonian=center, leads=leads, pairing=[0, gap])
    result = jb.simulate(larger, TIMES, bias=BIAS, tolerance=TOLERANCE)
    assert_same(result, plain, 2 * TOLERANCE)
    np.testing.assert_allclose(result.bond_current(1, 0), plain.current["L"], atol=2 * TOLERANCE)


def test_doubling_the_cell_of_a_lead(seed, plain):
    junction = make(seed)
    lead = junction.leads["R"]
    level, hopping, gap, coupling = (one.item() for one in (lead.onsite, lead.hopping, lead.gap, lead.coupling))
    doubled = jb.Lead([[level, hopping], [hopping, level]], [[0, 0], [hopping, 0]], gap, [[coupling], [0]])
    junction = dataclasses.replace(junction, leads=junction.leads | {"R": doubled})
    assert_same(jb.simulate(junction, TIMES, bias=BIAS, tolerance=TOLERANCE), plain, 2 * TOLERANCE)


def test_shifting_everything_by_the_same_potential(seed, plain):
    shift = Sine(0.8, 2.0)
    drive = {"bias": {"L": shift, "R": BIAS["R"] + shift}, "gate": {0: shift}}
    turn = np.exp(-0.8j * (1 - np.cos(2 * TIMES)))
    assert_same(jb.simulate(make(seed), TIMES, **drive, tolerance=TOLERANCE), plain, 2 * TOLERANCE, turn)


def test_a_common_phase_on_all_gaps(seed, plain):
    result = jb.simulate(make(seed, turn=np.exp(2j)), TIMES, bias=BIAS, tolerance=TOLERANCE)
    assert_same(result, plain, 1e-7, np.exp(2j))


@pytest.mark.parametrize("scale", [1e-4, 1e3])
def test_another_unit_of_energy(seed, scale):
    def run(scale):
        bias = {"R": Step(0.7 * scale) + Gaussian(0.3 * scale, 2 / scale, 1 / scale)}
        return jb.simulate(make(seed, scale), TIMES / scale, bias=bias, tolerance=TOLERANCE)

    def cost(result):
        return result.settings["poles"], [(stage["rows"], stage["steps"]) for stage in result.settings["stages"]]

    plain, scaled = run(1.0), run(scale)
    assert_same(scaled, plain, 1e-8, scale=scale)
    np.testing.assert_allclose(scaled.error, plain.error, rtol=1e-3)
    assert cost(scaled) == cost(plain)
