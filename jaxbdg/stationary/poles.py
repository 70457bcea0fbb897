"""A lead's self-energy as a sum of poles, which turns its memory into a carry of fixed size.

Σ(E) ≈ constant + emit · diag(1 / (E - poles)) · absorb. The fit is made a distance 1/duration above the real axis,
because a run of that duration sees no finer detail. It holds for every time step: Crank-Nicolson only maps E.

The poles come from the weighted Loewner matrix of the samples. Unlike a scalar AAA fit, that gives residues of rank
one and takes weights, and so needs far fewer poles, to which the cost of a step is proportional.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg.arrays import dagger
from jaxbdg.stationary.reservoir import Reservoir
from jaxbdg.system.nambu import WideLead


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Poles:
    constant: Complex[np.ndarray, "m m"]
    poles: Complex[np.ndarray, " N"]
    absorb: Complex[np.ndarray, "N m"]
    emit: Complex[np.ndarray, "m N"]
    residual: float = 0.0  # the largest weighted error of Σ: an energy, which times t bounds the error of a phase

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.constant + (self.emit / (z[:, None, None] - self.poles)) @ self.absorb


def fit_poles(reservoir: Reservoir, duration: float, reach: float, target: float) -> Poles:
    """Fit to an absolute error of `target` at energies within `reach`, and more loosely where states lie far deeper."""
    lead, size = reservoir.lead, len(reservoir.lead.contact)
    z = _samples(reservoir.spectrum.edges, 1 / duration, reach)
    at_infinity = np.eye(size) * (-0.5j * lead.gamma if isinstance(lead, WideLead) else 0j)
    values = reservoir.self_energy(z) - at_infinity
    if np.abs(values).max() <= 1e-3 * target:
        return Poles(at_infinity, np.zeros(0, complex), np.zeros((0, size), complex), np.zeros((size, 0), complex))
    # Within reach an error can shift a level, whose phase then drifts. Beyond it, it only colours a faint background.
    depth = np.abs(z / reach) ** 2
    weights = 1 / (1 + depth**4) + min(1, 4 / (duration * reach)) / (1 + depth)
    strengths, dynamics, absorb = _balanced_realisation(z, values, weights, target / 300)

    best = None
    for order in np.unique([max(1, np.sum(strengths > target / 2**k)) for k in range(1, 9)]):
        poles, vectors = np.linalg.eig(dynamics[:order, :order])
        poles = poles.real - 1j * np.maximum(np.abs(poles.imag), 1e-9 / duration)  # none may grow
        fit = _least_squares(z, values, weights, poles, np.linalg.solve(vectors, absorb[:order]))
        if best is None or fit.residual < best.residual:
            best = fit
        if best.residual <= target:
            break
    assert best is not None
    return replace(best, constant=best.constant + at_infinity)


def _samples(edges: np.ndarray, height: float, reach: float) -> np.ndarray:
    """Points whose spacing is a fixed fraction of the distance to the nearest branch point."""
    anchors = np.append(edges + 1j * height, 1j * reach)
    end = 300 * np.abs(anchors).max()
    points = [0.0]
    while points[-1] < end:
        points.append(points[-1] + 0.15 * np.abs(anchors - points[-1]).min())
    return np.concatenate([-np.array(points[:0:-1]), points]) + 1j * height


def _balanced_realisation(
    z: np.ndarray, values: np.ndarray, weights: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Hankel singular values down to `floor`, and A and B of Σ = C (E - A)⁻¹ B, whose leading blocks approximate Σ."""
    size = values.shape[1]
    rng = np.random.default_rng(0)
    directions = np.broadcast_to(np.eye(size), values.shape)
    if size > 2:  # two directions a sample keep the matrix small, and still oversample its rank
        directions = np.linalg.qr(rng.normal(size=(len(z), size, 2)) + 1j * rng.normal(size=(len(z), size, 2)))[0]
    directions = directions * np.sqrt(weights * np.gradient(z.real) / (2 * np.pi))[:, None, None]
    count = directions.shape[2]
    left, right = np.vstack(dagger(directions[::2])), np.hstack(directions[1::2])
    left_values = np.vstack(dagger(directions[::2]) @ values[::2])
    right_values = np.hstack(values[1::2] @ directions[1::2])
    left_z, right_z = np.repeat(z[::2], count), np.repeat(z[1::2], count)
    loewner = (left @ right_values - left_values @ right) / (left_z[:, None] - right_z)

    rank = 80
    while True:
        sketch = np.linalg.qr(loewner @ rng.normal(size=(len(right_z), min(rank, len(right_z)))))[0]
        columns, strengths, rows = scipy.linalg.svd(dagger(sketch) @ loewner, full_matrices=False)
        if strengths[-10:][0] < max(floor, 1e-14 * strengths[0]) or rank >= len(right_z):
            break
        rank *= 2
    kept = strengths > min(max(floor, 1e-15 * strengths[0]), strengths[0] / 2)
    project = dagger(sketch @ columns[:, kept] / np.sqrt(strengths[kept]))
    lift = dagger(rows[kept]) / np.sqrt(strengths[kept])
    shifted = loewner * right_z - left_values @ right
    return strengths[kept], project @ shifted @ lift, project @ left_values


def _least_squares(
    z: np.ndarray, values: np.ndarray, weights: np.ndarray, poles: np.ndarray, absorb: np.ndarray
) -> Poles:
    size = values.shape[1]
    basis = np.vstack(absorb.T / (z[:, None, None] - poles) * weights[:, None, None])
    targets = np.vstack(values.swapaxes(1, 2) * weights[:, None, None])
    norms = np.linalg.norm(basis, axis=0)
    emit = scipy.linalg.lstsq(basis / norms, targets, cond=1e-14, lapack_driver="gelsy")[0] / norms[:, None]
    errors = np.linalg.norm((basis @ emit - targets).reshape(values.shape), 2, axis=(1, 2))
    return Poles(np.zeros((size, size), complex), poles, absorb, emit.T, float(errors.max()))
