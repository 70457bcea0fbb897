"""Sums of poles, fitted to a matrix function that is analytic above the real axis.

The fit is made a distance 1/duration above the axis, because a run of that duration sees no finer detail. It holds for
every time step: Crank-Nicolson only maps the energy.

The poles come from the weighted Loewner matrix of the samples. Unlike a scalar AAA fit, that gives residues of rank
one and takes weights, and so needs far fewer poles.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import numpy as np
import scipy
from jaxtyping import Complex, Float, Num

from jaxbdg._util.arrays import dagger, round_up

_FIRST_SKETCH = 80  # columns, which are doubled until they hold the rank
_OVERSAMPLING = 10  # columns of the sketch beyond the rank
_ROUNDING = 1e-15  # of the largest singular value
_LEAST_WIDTH = 1e-9  # of a pole, in units of the samples' height
_FAR = 300  # the samples reach so much further than the farthest singularity
_ABOVE_ROUNDING = 10 * _ROUNDING  # the same, where a value has to be told from rounding
_LEAST_SIZE = 8  # poles: fewer would be no faster


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Poles:
    """The m x m function constant + emit · diag(1 / (z - poles)) · absorb, with N poles on or below the real axis."""

    constant: Complex[np.ndarray, "m m"]
    poles: Complex[np.ndarray, " N"]
    absorb: Complex[np.ndarray, "N m"]
    emit: Complex[np.ndarray, "m N"]
    residual: float = 0.0  # the largest weighted error of the fit

    @classmethod
    def of_constant(cls, constant: Complex[np.ndarray, "m m"]) -> Self:
        """A function without poles."""
        nothing = np.zeros((0, len(constant)), complex)
        return cls(constant, np.zeros(0, complex), nothing, nothing.T)

    def __call__(self, z: Num[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        return self.constant + (self.emit / (z[:, None, None] - self.poles)) @ self.absorb

    def followed_by(
        self, poles: Num[np.ndarray, " more"], absorb: Num[np.ndarray, "more m"], emit: Num[np.ndarray, "m more"]
    ) -> Self:
        """The sum with these further poles."""
        joined = np.concatenate([self.poles, poles]), np.vstack([self.absorb, absorb]), np.hstack([self.emit, emit])
        return replace(self, poles=joined[0], absorb=joined[1], emit=joined[2])

    def padded(self, count: int, in_front: bool = False) -> Self:
        """The same function with `count` poles, of which the added ones do nothing. They are the last, or the first."""
        added, nothing = count - len(self.poles), np.zeros((count - len(self.poles), len(self.constant)))
        whole = self.followed_by(np.full(added, -1j * np.abs(self.poles).max(initial=1.0)), nothing, nothing.T)
        order = np.roll(np.arange(count), added * in_front)
        return replace(whole, poles=whole.poles[order], absorb=whole.absorb[order], emit=whole.emit[:, order])


def recurring_size(count: int) -> int:
    """The next of 8, 16, 24, 32, 48, 64, 96, ... Closer sizes would waste less work, and need more compilations."""
    return round_up(count or 1, max(_LEAST_SIZE, 2 ** (max(count - 1, 1).bit_length() - 2)))


def sample_line(
    anchors: Num[np.ndarray, " anchors"], fractions: np.ndarray | float, height: float
) -> Complex[np.ndarray, " k"]:
    """Points at this height above the real axis, spaced at most the given fraction of the distance to each anchor.

    The anchors are the singularities of the function that will be sampled.
    """
    end, halves = _FAR * np.abs(anchors).max(), []
    for way in (-1, 1):
        points = [0.0]
        while abs(points[-1]) < end:
            points.append(points[-1] + way * (fractions * np.abs(points[-1] + 1j * height - anchors)).min())
        halves.append(points)
    return np.concatenate([halves[0][:0:-1], halves[1]]) + 1j * height


class Samples(NamedTuple):
    """Values of a function that vanishes at infinity. The error of entry (i, j) counts with sizes[i] · sizes[j]."""

    z: Complex[np.ndarray, " k"]
    values: Complex[np.ndarray, "k m m"]
    sizes: Float[np.ndarray, "k m"]

    @classmethod
    def weighted(
        cls, z: Complex[np.ndarray, " k"], values: Complex[np.ndarray, "k m m"], weights: Float[np.ndarray, " k"]
    ) -> Self:
        """Samples in which all entries of a value have the same weight."""
        return cls(z, values, np.broadcast_to(np.sqrt(weights)[:, None], values.shape[:2]))

    def directions(
        self, count: int, rng: np.random.Generator, is_real: bool = False
    ) -> Complex[np.ndarray, "k m count"]:
        """The vectors on which each sample is tested. A few random ones keep the matrices small, and still suffice.

        If the function `is_real`, mirrored samples get conjugate vectors: see `realise`.
        """
        points, size, _ = self.values.shape
        if size <= count:
            return np.broadcast_to(np.eye(size), self.values.shape)
        vectors = rng.normal(size=(points, size, count)) + 1j * rng.normal(size=(points, size, count))
        return np.linalg.qr(vectors + is_real * vectors[::-1].conj())[0]


class Realisation(NamedTuple):
    """A and B of C (z - A)⁻¹ B, whose leading blocks leave an error of about the next Hankel singular value."""

    strengths: Float[np.ndarray, " N"]
    dynamics: Complex[np.ndarray, "N N"]
    absorb: Complex[np.ndarray, "N m"]
    is_real: bool  # whether iA, iB and iC are, so that each pole q has the partner -q*

    def fit(self, order: int, samples: Samples, directions: Num[np.ndarray, "k m count"]) -> Poles:
        """The function with the poles of the leading `order` x `order` block, and with C from least squares.

        A pole above the real axis would grow in time, and is mirrored.
        """
        z, values, sizes = samples
        dynamics = self.dynamics[:order, :order] / 1j
        rates, vectors = np.linalg.eig(dynamics.real if self.is_real else dynamics)
        poles = 1j * rates
        poles = poles.real - 1j * np.maximum(np.abs(poles.imag), _LEAST_WIDTH * z.imag.min())
        absorb, tests = np.linalg.solve(vectors, self.absorb[:order]), directions * sizes[..., None]
        basis, targets = (absorb @ tests).swapaxes(1, 2) / (z[:, None, None] - poles), (values @ tests).swapaxes(1, 2)
        emit = np.zeros((order, values.shape[1]), complex)
        for size in np.unique(sizes, axis=1).T:  # rows of the same size share their problem
            rows, weights = (size == sizes.T).all(axis=1), size[:, None, None]
            emit[:, rows] = _least_squares(np.vstack(basis * weights), np.vstack(targets[..., rows] * weights))
        if self.is_real:
            emit = 1j * vectors.T @ np.linalg.solve(vectors.T, emit).imag
        errors = np.linalg.norm((basis @ emit - targets) * sizes[:, None], 2, axis=(1, 2))
        return Poles(np.zeros_like(values[0]), poles, absorb, emit.T, float(errors.max()))


def _least_squares(
    basis: Complex[np.ndarray, "tests N"], targets: Complex[np.ndarray, "tests m"]
) -> Complex[np.ndarray, "N m"]:
    """The x that minimises |basis x - targets|. The columns are scaled first, since they differ by many orders.

    Further rows keep at 0 what only rounding would decide. That is several times faster than pivoting.
    """
    norms, count = np.linalg.norm(basis, axis=0), basis.shape[1]
    damping = _ABOVE_ROUNDING * np.eye(count, count + targets.shape[1])
    triangle = np.asarray(np.linalg.qr(np.vstack([np.hstack([basis / norms, targets]), damping]), mode="r"))[:count]
    return scipy.linalg.solve_triangular(triangle[:, :count], triangle[:, count:]) / norms[:, None]


def realise(
    samples: Samples,
    directions: Num[np.ndarray, "k m count"],
    floor: float,
    rng: np.random.Generator,
    is_real: bool = False,
) -> Realisation:
    """A balanced realisation of the sampled function F, down to singular values of `floor`.

    Every other sample is tested from the left, at μ_i, and the rest from the right, at λ_j. For F = C (z - A)⁻¹ B,

        L_ij = (F(λ_j) - F(μ_i)) / (μ_i - λ_j) = C (μ_i - A)⁻¹ (λ_j - A)⁻¹ B,

    so this Loewner matrix has the rank of A. With its singular value decomposition L = U s V†, which a random sketch
    finds,

        A = s^-½ U† (L_ij λ_j - F(μ_i)) V s^-½,      B = s^-½ U† F(μ_i).

    F `is_real` in time if F(-z*) = -F(z)*, and is then sampled on both sides alike. With Π the mirror of the tests and
    W = ((1 + i) + (1 - i) Π) / 2, the decomposition is that of the real matrix W L W†, which keeps the symmetry.
    """
    z, values, sizes = samples
    directions = directions * sizes[..., None] * np.sqrt(np.gradient(z.real) / (2 * np.pi))[:, None, None]
    count = directions.shape[2]
    left, right = np.vstack(dagger(directions[::2])), np.hstack(directions[1::2])
    left_values = np.vstack(dagger(directions[::2]) @ values[::2])
    right_values = np.hstack(values[1::2] @ directions[1::2])
    left_z, right_z = np.repeat(z[::2], count), np.repeat(z[1::2], count)
    loewner = (left @ right_values - left_values @ right) / (left_z[:, None] - right_z)
    on_left, on_right = (np.arange(len(own)).reshape(-1, count)[::-1].ravel() for own in (left_z, right_z))
    if is_real:
        loewner = loewner.real - loewner.imag[:, on_right]

    rank, images, seen = _FIRST_SKETCH, loewner[:, :0], loewner[:0]
    while True:  # more columns leave the first ones of the sketch as they are, and so what those have seen
        added = rng.normal(size=(len(right_z), min(rank, len(right_z)) - images.shape[1]))
        images = np.hstack([images, loewner @ added])
        sketch = np.linalg.qr(images)[0]
        seen = np.vstack([seen, dagger(sketch[:, len(seen) :]) @ loewner])
        columns, strengths, rows = scipy.linalg.svd(seen, full_matrices=False)
        if strengths[-_OVERSAMPLING:][0] < max(floor, _ABOVE_ROUNDING * strengths[0]) or rank >= len(right_z):
            break
        rank *= 2
    kept = strengths > min(max(floor, _ROUNDING * strengths[0]), strengths[0] / 2)
    columns, rows = sketch @ columns[:, kept], rows[kept]
    if is_real:
        columns = ((1 - 1j) * columns + (1 + 1j) * columns[on_left]) / 2
        rows = ((1 + 1j) * rows + (1 - 1j) * rows[:, on_right]) / 2
    project, lift = dagger(columns / np.sqrt(strengths[kept])), dagger(rows) / np.sqrt(strengths[kept])
    absorb = project @ left_values
    shifted = np.sqrt(strengths[kept, None]) * rows * right_z - absorb @ right  # as U† L = s V†
    return Realisation(strengths[kept], shifted @ lift, absorb, is_real)
