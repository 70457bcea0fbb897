import warnings

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import jaxbdg as jb

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its optional parts
    kwant = pytest.importorskip("kwant")

ONE, X, Y, Z = np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def strip(onsite, hopping, norbs, width=3, length=2, **left_symmetries):
    """`onsite(site, place)` is told whether it is in the lead "L", the center "C" or the lead "R"."""
    lattice, system = kwant.lattice.square(norbs=norbs), kwant.Builder()
    for x, y in np.ndindex(length, width):
        system[lattice(x, y)] = onsite(lattice(x, y), "C")
    system[lattice.neighbors()] = hopping
    for place, way, symmetries in (("L", -1, left_symmetries), ("R", 1, {})):
        lead = kwant.Builder(kwant.TranslationalSymmetry((way, 0)), **symmetries)
        for y in range(width):
            lead[lattice(0, y)] = onsite(lattice(0, y), place)
        lead[lattice.neighbors()] = hopping
        system.attach_lead(lead)
    return system.finalized()


def potential(site, place):
    return 0.3 + (0.4 * np.cos(3 * site.pos[0] + 2 * site.pos[1]) if place == "C" else 0)


def peierls(first, second, flux):
    return -np.exp(1j * flux * (first.pos[0] - second.pos[0]) * first.pos[1])


def nambu_strip(hole_phase=-1, width=3):
    def hopping(first, second, flux):
        return np.diag([peierls(first, second, flux), -peierls(first, second, hole_phase * flux)])

    gap = np.array([[0, 0.5j], [-0.5j, 0]])
    return strip(lambda s, p: potential(s, p) * Z + (p == "R") * gap, hopping, 2, width, conservation_law=-Z)


@pytest.mark.parametrize("energy", [0.0, 0.2, 0.9])
def test_transmission_and_andreev_probabilities_equal_those_of_kwant(energy):
    system, params = nambu_strip(), {"flux": 0.1}
    theirs = kwant.smatrix(system, energy, params=params)
    nambu = jb.from_kwant(system, params=params, charge=Z, names="LR")[0]
    normal = jb.from_kwant(strip(potential, peierls, 1), params=params, gaps={"R": 0.5j}, names="LR")[0]
    for junction in (nambu, normal):
        ours = jb.scattering_matrix(junction, energy)
        assert ours.andreev("L", "L") > 0.01
        assert ours.transmission("L", "L") == pytest.approx(theirs.transmission((0, 0), (0, 0)), abs=1e-8)
        assert ours.andreev("L", "L") == pytest.approx(theirs.transmission((0, 1), (0, 0)), abs=1e-8)
        across = ours.transmission("R", "L") + ours.andreev("R", "L")
        assert across == pytest.approx(theirs.transmission(1, (0, 0)), abs=1e-8)


def test_a_biased_strip_conserves_charge():
    system = nambu_strip(width=2)
    junction, sites = jb.from_kwant(system, params={"flux": 0.1}, charge=Z, names="LR")
    times = np.linspace(0, 3, 121)
    result = jb.simulate(junction, times, bias={"L": 0.4}, gate={sites[system.sites[0]]: 0.3})
    charge = result.density.sum(axis=1)
    assert np.ptp(charge) > 0.1
    inflow = cumulative_trapezoid(result.current["L"] + result.current["R"], times)
    np.testing.assert_allclose(charge[1:] - charge[0], inflow, atol=1e-3)


def test_a_spinful_wire_in_the_usual_basis_and_as_a_normal_system():
    normal, forward = (4 - 0.3) * ONE + 1.5 * X, -2 * ONE - 0.5j * Y
    gaps = {"L": np.exp(1j), "C": 0, "R": 1}

    def onsite(_, place):
        return (
            np.kron(Z, normal - 1.5 * X)
            + 1.5 * np.kron(ONE, X)
            + np.kron([[0, gaps[place]], [np.conj(gaps[place]), 0]], ONE)
        )

    system = strip(onsite, np.kron(Z, forward.conj().T), 4, width=1)
    junctions = [
        jb.from_kwant(system, charge=np.kron(Z, ONE)),
        jb.from_kwant(system, charge=np.kron(Z, ONE), particle_hole=np.kron(Y, Y)),
        jb.from_kwant(strip(lambda *_: normal, forward.conj().T, 2, width=1), gaps=[np.exp(1j), 1], form="general"),
    ]
    expected = jb.bound_states(jb.models.rashba(2, zeeman=1.5, mu=0.3, phase=1)).energies
    for junction, sites in junctions:
        assert junction.form == "general" and list(sites.values()) == [(0, 1), (2, 3)]
        np.testing.assert_allclose(jb.bound_states(junction).energies, expected, atol=1e-9)


def test_what_is_refused():
    with pytest.raises(ValueError, match="breaks particle-hole symmetry"):
        jb.from_kwant(nambu_strip(hole_phase=1), params={"flux": 0.1}, charge=Z)
    with pytest.raises(ValueError, match="form is needed.*charge="):
        jb.from_kwant(nambu_strip(), params={"flux": 0.1})
    with pytest.raises(TypeError, match="finalised"):
        jb.from_kwant(kwant.Builder())
