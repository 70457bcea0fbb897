"""What kwant systems declare beside their matrices: symmetries, in three forms, and wrapped momenta."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxbdg as jb

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its optional parts
    kwant = pytest.importorskip("kwant")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ONE, X, Y, Z = np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
PAIR, QUARTET = (kwant.lattice.chain(norbs=count) for count in (2, 4))


def wire(charge=Z, gap=X, normal=None, paired=None):
    """A barrier between a normal lead and a superconductor, with the declarations of each."""
    lattice, system = PAIR if len(charge) == 2 else QUARTET, kwant.Builder()
    system[lattice(0)] = 3.1 * charge
    for way, declared in ((-1, normal), (1, paired)):
        lead = kwant.Builder(kwant.TranslationalSymmetry([way]), **declared or {})
        lead[lattice(0)], lead[lattice.neighbors()] = 1.6 * charge + 0.1 * gap * (way > 0), -charge
        system.attach_lead(lead)
    return system.finalized()


def assert_same(found, expected):
    (found, _), (expected, _) = found, expected
    assert found.form == expected.form
    np.testing.assert_allclose(found.hamiltonian, expected.hamiltonian, atol=1e-14)
    np.testing.assert_allclose(found.leads["1"].gap, expected.leads["1"].gap, atol=1e-14)
    assert np.abs(found.leads["1"].gap).max() == pytest.approx(0.1)


@pytest.mark.parametrize("phase", [1, -1, 1j, np.exp(0.3j)])
def test_the_phase_of_particle_hole_does_not_turn_the_gaps(phase):
    assert_same(jb.from_kwant(wire(), charge=Z, particle_hole=phase * Y), jb.from_kwant(wire(), charge=Z))


@pytest.mark.parametrize(
    "as_form", [lambda one: {PAIR: one}, lambda one: lambda site: one, lambda one: lambda site, sign: sign * one]
)
def test_an_operator_may_be_a_dict_or_a_function(as_form):
    given = {"charge": as_form(Z), "particle_hole": as_form(Y)}
    expected = jb.from_kwant(wire(), charge=Z)
    assert_same(jb.from_kwant(wire(), params={"sign": 1}, **given), expected)
    declared = {"conservation_law": as_form(-Z), "particle_hole": as_form(Y)}
    assert_same(jb.from_kwant(wire(normal=declared), params={"sign": 1}), expected)


@pytest.mark.parametrize(
    ("declared", "options"),
    [
        ({"conservation_law": -Z, "particle_hole": Y}, {"form": "singlet"}),
        ({"conservation_law": Z, "particle_hole": Y}, {}),
        ({"particle_hole": Y}, {}),
        ({"conservation_law": -Z, "particle_hole": X}, {}),  # which the superconductor does not have
    ],
)
def test_the_charge_follows_from_what_the_leads_declare(declared, options):
    assert_same(jb.from_kwant(wire(normal=declared), **options), jb.from_kwant(wire(), charge=Z))


def test_a_declared_symmetry_serves_an_unusual_basis_and_a_spin_is_not_taken_for_the_charge():
    charge, gap, mirror = np.kron(ONE, Z), np.kron(ONE, X), np.kron(Y, Y)
    rotation = scipy.linalg.expm(0.4j * np.kron(X, (ONE - Z) / 2))  # of the holes' spins alone
    turned = rotation @ gap @ rotation.conj().T, rotation @ mirror @ rotation.T
    system = wire(charge, turned[0], normal={"conservation_law": -charge}, paired={"particle_hole": turned[1]})
    found, expected = jb.from_kwant(system, form="general")[0], jb.from_kwant(wire(charge, gap), charge=charge)[0]
    np.testing.assert_allclose(np.abs(found.leads["1"].gap), np.abs(expected.leads["1"].gap), atol=1e-14)

    spinful = wire(charge, gap, normal={"conservation_law": np.kron(Z, ONE), "particle_hole": mirror})
    with pytest.raises(ValueError, match="charge is needed: lead 0 declares particle_hole"):
        jb.from_kwant(spinful)
    with pytest.warns(UserWarning, match="all of them are taken for electrons. Give charge or.*gaps=0"):
        jb.from_kwant(spinful, form="general")
    assert jb.from_kwant(spinful, form="general", gaps=0)[0].sites == 4


def test_a_conservation_law_that_is_given_as_the_charge_warns():
    with pytest.warns(UserWarning, match="charge is the conservation_law of lead 0.*Flip the sign"):
        jb.from_kwant(wire(normal={"conservation_law": -Z}), charge=-Z)
    for law in (Z, -Z):
        assert_same(jb.from_kwant(wire(normal={"conservation_law": law}), charge=Z), jb.from_kwant(wire(), charge=Z))


def test_operators_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="charge has no entry for the family"):
        jb.from_kwant(wire(), charge={QUARTET: Z})
    with pytest.raises(TypeError, match=r"charge takes the parameters \['sign'\].*params"):
        jb.from_kwant(wire(), charge=lambda site, sign: Z)


def wrapped(unit, pairing, is_dimerised=True):
    """An NS interface along y. With two sites in its cell, K(k) is complex and differs from K(-k)."""
    a, b = kwant.lattice.general([(1, 0), (0, 1)], [(0, 0), (0, 0.5)], norbs=len(unit)).sublattices
    across = [((0, 0), a, b), ((0, 1), a, b)] if is_dimerised else [((0, 0), a, b), ((0, 1), a, a)]

    def part(directions, level, **wrap):
        cell = kwant.Builder(kwant.TranslationalSymmetry(*directions))
        cell[a(0, 0)], cell[b(0, 0)] = level, level + 0.3 * unit
        for kind, value in zip([*across, ((1, 0), a, a), ((1, 0), b, b)], (-1, -0.6, -1, -1)):
            cell[kwant.HoppingKind(*kind)] = value * unit
        return kwant.wraparound.wraparound(cell, **wrap)

    system = part([(0, 1)], 0.2 * unit, coordinate_names="y")
    normal = part([(-1, 0), (0, 1)], 0 * unit, keep=0, coordinate_names="xy")
    normal.conservation_law = -unit if len(unit) == 2 else None
    system.attach_lead(normal)
    system.attach_lead(part([(1, 0), (0, 1)], 0 * unit + pairing, keep=0, coordinate_names="xy"))
    return system.finalized()


@pytest.mark.parametrize(("momentum", "is_dimerised"), [(0.0, True), (np.pi, True), (2.0, False)])
def test_a_wrapped_system_that_equals_its_opposite_can_be_paired(momentum, is_dimerised):
    params = {"k_y": momentum}
    expected = kwant.smatrix(wrapped(Z, 0.2 * X, is_dimerised), 0.18, params=params).transmission((0, 1), (0, 0))
    junction, _ = jb.from_kwant(wrapped(np.eye(1), 0, is_dimerised), params=params, gaps=[0, 0.2])
    assert jb.scattering_matrix(junction, 0.18).andreev("0", "0") == pytest.approx(expected) and expected > 0.1


def test_any_other_is_refused_if_it_has_pairing():
    params, normal = {"k_y": 2.0}, wrapped(np.eye(1), 0)
    for system, options in ((normal, {"gaps": [0, 0.2]}), (normal, {"pairing": 0.1}), (wrapped(Z, X), {"charge": Z})):
        with pytest.raises(ValueError, match="at k_y = 2 the wrapped system differs.*ring"):
            jb.from_kwant(system, params=params, **options)
    found = jb.scattering_matrix(jb.from_kwant(normal, params=params)[0], 0.18).transmission("1", "0")
    assert found == pytest.approx(kwant.smatrix(normal, 0.18, params=params).transmission(1, 0))


def test_block_diag_gets_only_sparse_arrays(monkeypatch):
    """SciPy deprecates dense blocks."""
    real, blocks = scipy.sparse.block_diag, []
    monkeypatch.setattr(scipy.sparse, "block_diag", lambda own, **how: blocks.extend(own) or real(own, **how))
    jb.from_kwant(wire(), charge=Z)
    assert blocks and all(isinstance(one, scipy.sparse.sparray) for one in blocks)
