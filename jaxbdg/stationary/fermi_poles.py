"""The Fermi function from as few imaginary energies as possible, for centers where each costs a large solve."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxbdg.stationary.open_system import OpenSystem, polarisation
from jaxbdg.stationary.thermal import MATSUBARA, growth_for, spreading

_SAMPLES = 12  # of the Fermi function, in each factor e of the energy


def poles_for(
    system: OpenSystem, lowest: float, accuracy: float, beyond: float = 0.0
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The `fermi_poles` for all states of a system above the `lowest`, and so far `beyond` the highest.

    A wide band has states at all energies, whose weight falls as their square.
    """
    nambu, is_wide = system.nambu, any(lead.at_infinity.any() for lead in system.reservoirs)
    highest = max(system.fastest + beyond, nambu.unit, 10 * nambu.temperature) / (np.sqrt(accuracy) if is_wide else 1)
    return fermi_poles(nambu.temperature, lowest, highest, accuracy)


def fermi_poles(
    temperature: float, lowest: float, highest: float, accuracy: float
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Few heights ω and positive weights w with f(E) - 1/2 = -Σ 2wE / (E² + ω²), for lowest < |E| < highest.

    The many terms of `thermal.spreading` are projected on their responses at a few energies in equal ratios. That is a
    Padé approximation, whose energies grow in number until it is within the `accuracy`.
    """
    lowest, exact = max(lowest, temperature), accuracy / MATSUBARA
    growth, scale = growth_for(exact), accuracy * temperature if lowest == temperature else lowest / 2
    heights, weights = spreading(temperature, scale, growth, int(np.log(2 * highest / (exact * scale)) / growth) + 1)
    energies = np.geomspace(lowest, highest, 2 + int(_SAMPLES * np.log(highest / lowest)))[:, None]
    is_far = heights > highest / exact ** (1 / 3)  # these only add a slope, for which one can stand
    far_height = heights[is_far][0]
    weights = np.append(weights[~is_far], far_height**2 * (weights / heights**2)[is_far].sum())
    heights = np.append(heights[~is_far], far_height)
    for count in range(2, len(heights)):
        nodes = np.geomspace(lowest, highest, count)
        responses = np.sqrt(weights)[:, None] / (heights[:, None] ** 2 + nodes**2)
        basis = np.linalg.qr(responses / np.linalg.norm(responses, axis=0))[0]
        # Jacobi's method keeps the digits of the small singular values, which lie many decades below the large ones.
        few, _, mixtures, scales, *_ = scipy.linalg.lapack.dgejsv(
            heights[:, None] * basis, joba=3, jobu=0, jobr=0, jobp=0
        )
        few, their_weights = few * scales[0] / scales[1], (mixtures.T @ basis.T @ np.sqrt(weights)) ** 2
        fitted = -2 * energies / (energies**2 + few**2) @ their_weights
        if np.abs(fitted - polarisation(energies[:, 0], temperature) / 2).max() < accuracy:
            return few, their_weights
    return heights, weights
