import numpy as np
import pytest
from referees import closed_forms, random_junctions

import jaxbdg as jb
from jaxbdg.leads.fits import fit_within
from jaxbdg.leads.reservoir import reservoir
from jaxbdg.system.nambu import to_nambu


def test_the_bands_of_a_chain():
    momenta = np.linspace(-3, 3, 7)
    found = jb.bands(jb.Junction(0, {"L": jb.Lead(0.2, -1.5, 0.7j, 1)}, mu=0.5), "L", momenta)
    np.testing.assert_allclose(found, np.hypot(3 * np.cos(momenta) + 0.3, 0.7)[:, None] * [-1, 1])


@pytest.mark.parametrize("seed", range(6))
def test_the_scattering_matrix_is_unitary(seed):
    junction = random_junctions.junction(np.random.default_rng(seed))
    matrix = jb.scattering_matrix(junction, 1.21 * (-1) ** seed).matrix
    assert len(matrix)
    np.testing.assert_allclose(matrix.conj().T @ matrix, np.eye(len(matrix)), atol=1e-9)


@pytest.mark.parametrize("lead_hopping", [None, 1e5])
@pytest.mark.parametrize("barrier", [0.0, 0.5, 2.0])
def test_the_conductance_of_blonder_tinkham_and_klapwijk(barrier, lead_hopping):
    gamma = 2e5  # a broad level is a point contact, with the transmission 1 / (1 + (level / gamma)²)
    junction = jb.models.dot(level=barrier * gamma, gamma=gamma, gap=(0, 1), lead_hopping=lead_hopping)
    for energy in (0.0, 0.6, 1.3, 3.0):
        s = jb.scattering_matrix(junction, energy)
        conductance = s.modes("L") - s.transmission("L", "L") + s.andreev("L", "L")
        assert conductance == pytest.approx(closed_forms.btk_conductance(energy, barrier), abs=1e-4)
        np.testing.assert_allclose(s.matrix.conj().T @ s.matrix, np.eye(len(s.matrix)), atol=1e-8)


@pytest.mark.parametrize("lead_hopping", [None, 3.0])
def test_the_fitted_memory_follows_the_kernel_in_time(lead_hopping):
    """The kernel is the Fourier transform of the self-energy, here with a Gaussian window."""
    lead = reservoir(to_nambu(jb.models.dot(lead_hopping=lead_hopping)).leads[0])
    fit = fit_within(lead, 200.0, 4.0, 1e-7)
    z = np.arange(-15, 15, 1e-3) + 0.005j
    transform = np.exp(-1j * np.linspace(0, 200, 41)[:, None] * z - z**2 / 9) * 1e-3 / (2 * np.pi)
    assert fit.residual < 1e-7 and (fit.poles.imag < 0).all()
    assert np.abs(np.tensordot(transform, fit(z) - lead.self_energy(z), 1)).max() < 1e-6
