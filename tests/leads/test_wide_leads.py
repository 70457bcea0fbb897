"""Leads with many orbitals, and large centers, at rest."""

import numpy as np
import pytest
import scipy.sparse.linalg
from referees.finite import Finite
from referees.strips import slice_of, strip
from scipy.special import expit

import jaxbdg as jb
from jaxbdg.leads import bands, end_states, surface
from jaxbdg.leads.reservoir import reservoir
from jaxbdg.system.nambu import to_nambu


@pytest.mark.parametrize(
    ("gap", "flux", "sizes"), [(0.4j, 0, [2] * 4), (0, 0, [1] * 8), (0, 0.3, [4, 4]), (0.4, 0.3, [8])]
)
def test_the_sectors_of_a_lead_add_up_to_its_self_energy(gap, flux, sizes):
    lead, z = to_nambu(strip(np.zeros((1, 4)), (gap, 0), flux, mu=1.5)).leads[0], 0.7 + 0.3j
    green = np.zeros((8, 8))
    for _ in range(300):  # one cell after another
        green = np.linalg.inv(z * np.eye(8) - lead.onsite - lead.hopping @ green @ lead.hopping.conj().T)
    found = reservoir(lead, splits_ends=False)
    assert [len(one.lead.onsite) for one in found.sectors] == sizes
    np.testing.assert_allclose(found.self_energy([z])[0], lead.coupling.conj().T @ green @ lead.coupling, atol=1e-10)


def test_a_lead_is_analysed_once_for_all_calls_phases_and_mirror_images(monkeypatch):
    calls = []
    for module, name in ((bands, "_resolved_bands"), (end_states, "_candidates")):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, f=function, n=name: calls.append(n) or f(*given))
    for phase in (0.0, 0.8, 2.1):
        jb.bound_states(jb.models.rashba(2, zeeman=0.4321, phase=phase))
    assert calls.count("_resolved_bands") == 1 and calls.count("_candidates") == 2  # each end has its own states


def test_a_scattering_matrix_looks_at_no_other_energy(monkeypatch):
    monkeypatch.setattr(bands, "band_energies", None)
    monkeypatch.setattr(surface, "surface_green", None)
    energies = [0.3, 1.1, 2.2]
    found = jb.scattering_matrix(strip(np.zeros((2, 5)), flux=1e-3, mu=0.1), energies)
    bottoms = np.linalg.eigvalsh(slice_of(5)) - 2.1
    np.testing.assert_allclose([one.transmission("R", "L") for one in found], np.searchsorted(bottoms, energies))


def test_a_scattering_matrix_on_a_band_edge_a_dark_level_and_an_end_state():
    for junction in (jb.models.dot(), jb.models.dot(lead_hopping=2.0), jb.models.rashba(1, spin_orbit=0, mu=1)):
        with pytest.raises(ValueError, match="energy 1 lies on a band edge"):
            jb.scattering_matrix(junction, 1.0)
    dark = jb.Junction(np.diag([0.0, 0.5]), {name: jb.Lead(0, -1, 0, [-1, 0]) for name in "LR"})
    assert jb.scattering_matrix(dark, 0.5).transmission("R", "L") == pytest.approx(1, abs=1e-12)
    majorana = jb.models.kitaev(gap=(0, 0.6), mu=0.3)
    assert jb.scattering_matrix(majorana, 0.0).andreev("L", "L") == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("unit", [1e-23, 1e9])
def test_a_scattering_matrix_is_the_same_in_any_unit(unit):
    def probabilities(u):
        leads = {
            "N": jb.WideBandLead(u, 0, 0),
            "S": jb.Lead(u * slice_of(2), -u * np.diag([1, 0.7]), u / 3, [[u], [0]]),
        }
        return np.sort(np.abs(jb.scattering_matrix(jb.Junction(3.2 * u, leads, mu=3 * u), 0.9 * u).matrix), axis=None)

    np.testing.assert_allclose(probabilities(unit), probabilities(1), atol=1e-10)


def test_a_large_center_stays_sparse_and_has_its_scattering_matrix():
    n = 200_000  # its dense matrix would take 640 GB
    chain = scipy.sparse.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(n, n), format="lil")
    chain[n // 2, n // 2] = 1.2
    junction = jb.Junction(chain, {name: jb.Lead(0, -1, 0, -np.eye(1, n, k)) for name, k in zip("LR", (0, n - 1))})
    assert jb.scattering_matrix(junction, 0.0).transmission("R", "L") == pytest.approx(4 / (4 + 1.2**2), abs=1e-9)
    for call in (jb.steady_state, jb.bound_states, lambda one: jb.simulate(one, [1.0])):
        with pytest.raises(ValueError, match="200,000 orbitals in its center. Diagonalising it would take about"):
            call(junction)


def test_the_density_across_a_hall_strip_is_that_of_its_bloch_states():
    junction = strip(np.zeros((1, 5)), flux=0.5, mu=1.5, temperature=0.05)
    waves = junction.leads["R"].hopping * np.exp(2j * np.pi * np.arange(600) / 600)[:, None, None]
    energies, vectors = np.linalg.eigh(slice_of(5) + waves + waves.conj())
    expected = np.einsum("kin,kn->i", np.abs(vectors) ** 2, expit((1.5 - energies) / 0.05)) / 300
    np.testing.assert_allclose(jb.equilibrium(junction).density, expected, atol=1e-8)


@pytest.mark.parametrize("length", [7, 25])
def test_levels_of_closed_transverse_waves_count_as_bound_inside_the_continuum(length):
    """A row of wells binds a level below each subband, at sqrt(4 + depth²) from its middle."""
    junction = strip(np.outer(np.arange(length) == 3, np.full(4, -1.0)), mu=3.6)
    levels = np.linalg.eigvalsh(slice_of(4)) - np.sqrt(5) - 3.6
    np.testing.assert_allclose(jb.bound_states(junction).energies, np.sort([*levels, *-levels]), atol=1e-9)
    on_wells = np.reshape(jb.equilibrium(junction).bound.density, (length, 4))[3]
    assert on_wells.sum() == pytest.approx(2 * np.sum(levels < 0) / np.sqrt(5), abs=1e-6)


def test_the_andreev_levels_of_a_long_disordered_strip():
    junction = strip(np.random.default_rng(0).normal(size=(30, 3)) / 2, (0.3j, 0.3), mu=3.3)
    expected = scipy.sparse.linalg.eigsh(Finite(junction, 400).at_rest(), 60, sigma=0, return_eigenvectors=False)
    found = jb.bound_states(junction).energies
    assert np.sum(np.abs(expected) < 0.29) > 10
    np.testing.assert_allclose(found[np.abs(found) < 0.29], np.sort(expected[np.abs(expected) < 0.29]), atol=1e-8)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jb.models.dot, {"lead_hopping": 2.0, "level": 0.3, "temperature": 0.2}),
        (jb.models.kitaev, {"gap": 0.6, "mu": 0.3}),
        (jb.models.rashba, {"sites": 3, "zeeman": (0.3, 0.4, 0), "mu": 1.5, "temperature": 0.1}),
    ],
)
def test_a_batch_of_phases_against_a_finite_system(model, options):
    phases = [0.4, 2.0, 4.0]
    expected = [Finite(model(phase=one, **options), 200).solve([0.0])["current"][0, 0] for one in phases]
    np.testing.assert_allclose(jb.analysis.current_phase(model(**options), phases), expected, atol=1e-6)


def test_a_batch_of_phases_fills_a_level_that_is_just_below_zero():
    phases = np.pi - np.array([1e-3, 1e-7, 0, -1e-7])
    currents = jb.analysis.current_phase(jb.models.dot(), phases)
    assert abs(currents[0]) > 0.1
    np.testing.assert_allclose(currents, currents[0] * np.array([1, 1, 0, -1]), atol=2e-3)
