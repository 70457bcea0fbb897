import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
from referees.finite import Finite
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


@pytest.mark.slow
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
    system = nambu_strip()
    for argument, message in [
        ({"electrodes": {"0": [3]}}, "electrodes: 3 is not a site"),
        ({"lead_mu": {"L": 0.1}}, "lead_mu: unknown lead 'L'"),
        ({"charge": lambda site: 1}, "needs one partner of the opposite charge"),
    ]:
        with pytest.raises(ValueError, match=message):
            jb.from_kwant(system, params={"flux": 0.1}, **{"charge": Z} | argument)


def with_leads(lattice, fill, width, length):
    """`fill(builder, shape, is_lead)` fills both the scattering region and the lead."""
    system, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry(lattice.vec((-1, 0))))
    fill(system, lattice.shape(lambda at: 0 <= at[0] < length and 0 <= at[1] < width, (0, 0)), False)
    fill(lead, lattice.shape(lambda at: 0 <= at[1] < width, (0, 0)), True)
    system.attach_lead(lead)
    system.attach_lead(lead.reversed())
    return system.finalized()


def graphene():
    lattice = kwant.lattice.honeycomb(norbs=1)

    def fill(builder, shape, is_lead):
        builder[shape] = 0 if is_lead else lambda site: 0.4 * np.cos(site.pos[0] * site.pos[1])
        builder[lattice.neighbors()] = -1

    return with_leads(lattice, fill, 8, 5)


def bhz():
    lattice, onsite = kwant.lattice.square(norbs=4), np.kron(ONE, 3 * Z + 0.4 * ONE)

    def fill(builder, shape, is_lead):
        builder[shape] = onsite if is_lead else lambda site: onsite + np.cos(np.dot(site.pos, [3, 2])) * np.kron(X, ONE)
        for way, mixing in (((1, 0), np.kron(Z, X)), ((0, 1), np.kron(ONE, Y))):
            builder[kwant.builder.HoppingKind(way, lattice)] = -np.kron(ONE, Z + 0.1 * ONE) + 0.5j * mixing

    return with_leads(lattice, fill, 6, 3)


@pytest.mark.parametrize(("build", "energy"), [(graphene, 0.5), (graphene, 0.9), (bhz, 0.4), (bhz, 2.1)])
def test_the_transmission_eigenvalues_equal_those_of_kwant(build, energy):
    system = build()
    ours, theirs = jb.scattering_matrix(jb.from_kwant(system, form="general")[0], energy), kwant.smatrix(system, energy)
    assert ours.modes("0")
    for to in (0, 1):
        found, expected = map(scipy.linalg.svdvals, (ours.block(str(to), "0"), theirs.submatrix(to, 0)))
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_site_that_kwant_adds_belongs_to_its_lead():
    def ragged(unit, pairing):
        lattice, system = kwant.lattice.square(norbs=len(unit)), kwant.Builder()
        system[(lattice(*at) for at in ((0, 0), (0, 1), (1, 0)))] = 0.5 * unit
        system[lattice.neighbors()] = -unit
        for way in (-1, 1):
            lead = kwant.Builder(kwant.TranslationalSymmetry((way, 0)))
            lead[(lattice(0, y) for y in (0, 1))] = 0.5 * unit + pairing * (way > 0)
            lead[lattice.neighbors()] = -unit
            system.attach_lead(lead)
        return system.finalized(), lattice

    (plain, lattice), (nambu, _) = ragged(np.eye(1), 0), ragged(Z, 0.5 * X)
    junction, sites = jb.from_kwant(plain, gaps=[0, 0.5])
    doubled = jb.from_kwant(nambu, charge=Z)[0]
    assert junction.electrodes == doubled.electrodes == {"1": (sites[lattice(1, 1)],)}
    np.testing.assert_array_equal(junction.pairing, doubled.pairing)
    named = jb.from_kwant(plain, gaps=[0, 0.5], electrodes={"1": lambda site: site.pos[0] > 0}, lead_mu={"0": 0.2})[0]
    assert len(named.electrodes["1"]) == np.count_nonzero(named.pairing) == 2 and named.leads["0"].mu == 0.2


def test_an_exchange_field_in_two_by_two_blocks_binds_the_level_of_yu_shiba_and_rusinov():
    bulk = 0.3 * Z + np.array([[0, 0.4j], [-0.4j, 0]])
    junction, sites = jb.from_kwant(strip(lambda _, at: bulk + (at == "C") * ONE, -Z, 2, 1, 1), charge=Z)
    closed = np.kron(np.eye(201), bulk) - np.kron(np.eye(201, k=1) + np.eye(201, k=-1), Z)
    closed[200:202, 200:202] += ONE
    energies, vectors = np.linalg.eigh(closed)
    assert junction.form == "general" and list(sites.values()) == [(0, 1)]
    assert np.abs(jb.bound_states(junction).energies).min() == pytest.approx(np.abs(energies).min(), abs=1e-9)
    up, down = (np.abs(vectors[200:202]) ** 2 * [energies < 0, energies > 0]).sum(axis=1)
    np.testing.assert_allclose(jb.equilibrium(junction).density, [up, down], atol=1e-6)


def test_electrons_and_holes_on_two_lattices():
    electron, hole = (kwant.lattice.square(norbs=1, name=name) for name in "eh")
    system, paired = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    for lattice, sign in ((electron, 1), (hole, -1)):
        lead = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
        for builder, level in ((system, 1.5), (lead, 0.5), (paired, 0.5)):
            builder[lattice(0, 0)], builder[lattice(0, 1)] = level * sign, 0.2 * sign
            builder[lattice.neighbors()] = -sign
        system.attach_lead(lead)
    paired[((electron(0, y), hole(0, y)) for y in (0, 1))] = 0.3
    system.attach_lead(paired)
    system = system.finalized()
    junction, sites = jb.from_kwant(system, charge=lambda site: 1 if site.family == electron else -1)
    assert list(junction.leads) == ["0", "2"] and sites[electron(0, 1)] == sites[hole(0, 1)] == 1
    ours, theirs = jb.scattering_matrix(junction, 0.1), kwant.smatrix(system, 0.1)
    assert (
        ours.andreev("0", "0") == pytest.approx(theirs.transmission(1, 0), abs=1e-10) and ours.andreev("0", "0") > 0.1
    )


def test_the_tuples_of_the_site_map_serve_as_sites():
    system = strip(lambda *_: 0.3 * ONE + 0.2 * X, -ONE + 0.4j * Y, 2, width=1)
    junction, sites = jb.from_kwant(system, form="general", gaps=[0.5j, 0.5], temperature=0.2)
    a, b = sites.values()
    pulse, every = jb.pulses.Sine(0.4, 1.0), [(i, j) for i in a for j in b]
    result = jb.simulate(
        junction, [1.5], peierls={(a, b): pulse}, gate={(a, b): pulse}, pairing={a: pulse, (a, b): pulse}
    )
    spelt = {"peierls": every, "gate": a + b, "pairing": [(0, 1), (0, 3), (2, 1)]}
    expected = Finite(junction, 40, **{kind: dict.fromkeys(keys, pulse) for kind, keys in spelt.items()}).solve([1.5])
    assert result.bond_current(a, b) == pytest.approx(expected["bonds"][0, :2, 2:].sum(), abs=1e-3)
    assert result.bond_current(b, a) == -result.bond_current(a, b)
    assert result.pair_amplitude(b, b) == pytest.approx(expected["pairing"][0, 2, 3], abs=1e-3)
    np.testing.assert_allclose(result.density[:, b], expected["density"][:, 2:], atol=1e-3)


def test_a_picture_on_the_geometry_of_kwant():
    junction, sites = jb.from_kwant(strip(lambda *_: 0.3 * ONE, -ONE, 2), form="general", gaps=[0.5j, 0.5])
    state = jb.equilibrium(junction)
    ax = jb.plot.lattice(state, sites)
    dots, arrows = ax.collections
    np.testing.assert_allclose(dots.get_offsets(), [site.pos for site in sites])
    np.testing.assert_allclose(dots.get_array(), np.reshape(state.density, (-1, 2)).sum(axis=1))
    assert np.sign(arrows.U.sum()) == np.sign(state.current["0"]) != 0
    plt.close(ax.figure)
