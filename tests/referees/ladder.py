"""The dc current of an ideal contact under a constant bias U, as a sum of positive terms, so that no digit is lost.

An electron that crosses the contact and comes back as a hole has gained 2U. So its amplitudes form a chain, on which
electrons and holes alternate, and whose bond k is a lead at the energy E + kU: the right one for even k. Each bond is
also a terminal of that chain, with the 2 x 2 rate Γ_k = i (σ_k - σ_k†). A particle that enters at the bond k and leaves
at l has carried l - k charges across the contact:

    I = ∫ dE / 2π Σ_{k<l} (l - k) T_kl (f_k - f_l),      T_kl = tr Γ_l G Γ_k G†,      with E over one period 2U.
"""

import numpy as np
from scipy.special import expit, roots_legendre

_REACH, _SPARE = 6, 6  # the chain spans so many gaps on either side, and has so many further bonds
_DECADES, _ORDER = 4, 16  # of panels that shrink toward each gap edge, where a tunnel contact has a level, and nodes


def _mesh(bias, gaps):
    """Nodes and weights on one period. The map sin² takes the square roots away from the ends of each interval."""
    edges = np.append(np.outer([1, -1], gaps[::-1]) - [0, bias], [0, bias]) % (2 * bias)
    edges = np.unique(np.round(np.append(edges, [0, 2 * bias]), 13))
    half = np.concatenate([[0], np.geomspace(10.0**-_DECADES, 0.1, _DECADES), np.linspace(0.1, np.pi / 4, 5)[1:]])
    ends, (nodes, weights) = np.append(half, np.pi / 2 - half[-2::-1]), roots_legendre(_ORDER)
    angles = (ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2).ravel()
    weights, widths = np.outer(np.diff(ends), weights / 2).ravel(), np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * np.sin(angles) ** 2).ravel(), (widths * np.sin(2 * angles) * weights).ravel()


def current(transmission, bias, gaps=(1.0, 1.0), temperature=0.0, dynes=0.0):
    """The current from the left lead, on which the positive bias lies. `gaps` are those of the left and the right."""
    count = 2 * int((_REACH * max(gaps) / bias + _SPARE) / 2)
    bonds, (energy, weight) = np.arange(-count, count + 1), _mesh(bias, np.array(gaps))
    gap, z = np.where(bonds % 2, *gaps), energy[:, None] + bias * bonds + 1j * (dynes + 1e-18)
    root = np.sqrt(gap - z) * np.sqrt(gap + z)
    normal, anomalous = -z / (2 * root), gap / (2 * root)

    # Bond k joins the nodes k and k + 1. The chain's two ends open into normal leads, which are terminals too.
    k, size = np.arange(len(bonds)), len(bonds) + 1
    barrier = np.sqrt(1 / transmission - 1) * (-1) ** np.arange(size)
    inverse = np.tile(np.diag(barrier + 0.5j * np.isin(np.arange(size), [0, size - 1])), (len(energy), 1, 1))
    for row, column, value in [(k, k, normal), (k + 1, k + 1, normal), (k, k + 1, anomalous), (k + 1, k, anomalous)]:
        inverse[:, row, column] -= value

    # The channels of a bond are the sum and the difference of its nodes, with the rates -2 Im(normal ± anomalous).
    nodes = np.eye(size)
    channels = np.hstack([nodes[:, :-1] + nodes[:, 1:], nodes[:, :-1] - nodes[:, 1:], 2**0.5 * nodes[:, [0, -1]]])
    rates = np.hstack([-(normal + anomalous).imag, -(normal - anomalous).imag, np.full((len(energy), 2), 0.5)])
    places = np.concatenate([bonds, bonds, [-count - 1, count + 1]])
    filled = expit(-(energy[:, None] + bias * places) / (temperature or 1e-200))
    through = rates[:, :, None] * np.abs(channels.T @ np.linalg.solve(inverse, channels[None])) ** 2 * rates[:, None]
    charges = np.maximum(places - places[:, None], 0)
    return weight @ (charges * through * (filled[:, :, None] - filled[:, None])).sum(axis=(1, 2)) / (2 * np.pi)
