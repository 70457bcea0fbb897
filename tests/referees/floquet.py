"""The currents of one level between wide bands or chains under a periodic drive, from dense Floquet-Keldysh theory.

A wave of the energy E has sidebands at E + nω. In that basis each lead's contact u(t) = diag(exp(iφ), exp(-iφ)) is a
Toeplitz matrix, and with the lead's own σ(E) and the Fermi function f,

    Σ_a = u† σ u,      S_a = u† f i (σ - σ†) u / 2π,      G = 1 / (E - H - Σ_a Σ_a),
    I_a(t) = 2 Im tr τ_z (Σ_a G Σ_b S_b + S_a) G†.

The sum over sidebands is extrapolated to infinity, and E is integrated over one ω.
"""

import numpy as np
from scipy.integrate import quad_vec

ELECTRON, HOLE, CHARGE = np.diag([1.0, 0]), np.diag([0, 1.0]), np.diag([1.0, -1])
_REACH, _FEWEST = 16, 32  # the energy up to which sidebands are summed, and their least number on either side
_RIM = 16  # further sidebands, which keep the ends of the matrices away from those


def _toeplitz(function, frequency, size):
    """The matrix of a periodic function between sidebands."""
    samples = 4 * size
    harmonics = np.fft.ifft(function(2 * np.pi / frequency * np.arange(samples) / samples) + np.zeros(samples))
    return harmonics[np.subtract.outer(np.arange(size), np.arange(size))]


def _between(contact, blocks):
    """u† blocks u, for one 2 x 2 block on each sideband."""
    return contact.conj().T @ np.vstack(blocks @ contact.reshape(len(blocks), 2, -1))


def _self_energy(lead, energies):
    """σ(E) of a wide band, or of a chain, where X = τ_z g solves t² X² - (E - h) τ_z X + 1 = 0."""
    gap = np.ravel(lead.gap)[0]
    pairing = np.array([[0, gap], [np.conj(gap), 0]])
    if hasattr(lead, "gamma"):
        z = (energies + 1j * (lead.dynes + 1e-300))[:, None, None]
        return -lead.gamma / 2 * (z * np.eye(2) - pairing) / np.sqrt(abs(gap) ** 2 - z**2)
    z, hopping = (energies + 1j * (lead.dynes + 1e-14))[:, None, None], lead.hopping[0, 0].real
    values, vectors = np.linalg.eig((z * np.eye(2) - pairing - lead.onsite[0, 0] * CHARGE) @ CHARGE)
    roots = (values + np.array([1, -1])[:, None, None] * np.sqrt(values**2 - 4 * hopping**2)) / (2 * hopping**2)
    decaying = np.where(np.abs(roots[0]) < np.abs(roots[1]), *roots)
    return abs(lead.coupling[0, 0]) ** 2 * vectors * decaying[:, None] @ np.linalg.inv(vectors) @ CHARGE


def _edges(lead):
    gap = abs(np.ravel(lead.gap)[0])
    if hasattr(lead, "gamma"):
        return [gap]
    return [gap, *np.hypot(gap, lead.onsite[0, 0].real + 2 * lead.hopping[0, 0].real * np.array([1, -1]))]


def harmonics(junction, frequency, angles, gate=lambda t: 0, orders=(0,), ideal=False, accuracy=1e-8):
    """The c_k in I(t) = Σ c_k exp(ikωt) of the first lead, for each k in `orders`.

    `angles` is {lead: φ(t)}, the integral of its bias. exp(iφ) and the `gate` must have the period 2π / frequency.
    An `ideal` contact has a level that is infinitely wide, so that E drops out of G.
    """
    summed = max(int(np.ceil(_REACH / frequency)), _FEWEST)
    sidebands = np.arange(-summed - _RIM, summed + _RIM)
    level = _toeplitz(lambda t: junction.hamiltonian[0, 0] + gate(t), frequency, len(sidebands))
    contacts = []
    for name in junction.leads:
        turn = _toeplitz(
            lambda t, name=name: np.exp(1j * angles[name](t)) if name in angles else 1, frequency, len(level)
        )
        contacts.append(np.kron(turn, ELECTRON) + np.kron(turn.conj().T, HOLE))

    # The partial sums over the sidebands up to ±n approach their limit as a series in 1 / n.
    cuts = np.unique(np.linspace(summed / 2, summed, 6).astype(int))
    to_limit = np.linalg.inv(np.vander(summed / cuts, increasing=True))[0]
    weights = to_limit @ (np.abs(sidebands + 0.5) < cuts[:, None])

    def integrand(energy):
        energies, sigmas, noises = energy + frequency * sidebands, [], []
        filled = (
            1 - (np.tanh(energies / (2 * junction.temperature)) if junction.temperature else np.sign(energies))
        ) / 2
        for lead, contact in zip(junction.leads.values(), contacts):
            sigma = _self_energy(lead, energies)
            sigmas.append(_between(contact, sigma))
            noises.append(_between(contact, filled[:, None, None] * 1j * (sigma - sigma.conj().swapaxes(1, 2))))
        green = np.linalg.inv(np.diag(np.repeat(energies * (not ideal), 2)) - np.kron(level, CHARGE) - sum(sigmas))
        flows = (sigmas[0] @ green @ sum(noises) + noises[0]) @ green.conj().T / (2 * np.pi)
        flows = flows[::2, ::2] - flows[1::2, 1::2]
        flows = -1j * (flows - flows.conj().T)
        return np.array([weights @ np.diagonal(np.roll(flows, -k, axis=1)) for k in orders])

    gaps = [edge for lead in junction.leads.values() for edge in _edges(lead)]
    edges = np.unique(np.round(np.append(np.outer([1, -1], gaps) % frequency, [0, frequency]), 12))
    total = 0
    for low, width in zip(edges, np.diff(edges)):  # sin² removes the square roots at both ends

        def mapped(x, low=low, width=width):
            return integrand(low + width * np.sin(x) ** 2) * width * np.sin(2 * x)

        total = total + quad_vec(mapped, 0, np.pi / 2, epsabs=accuracy, epsrel=0, quadrature="gk15", limit=50)[0]
    return total
