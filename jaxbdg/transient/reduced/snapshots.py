"""Samples of what the drive reaches and of what the observables see, as waves at complex energies.

The drive makes pairs of a state at E and a partner across the Fermi level. So at the energy z = E + iη it reaches the
waves G(z) D ξ, where D is its force on the ports, and ξ is random with the `partners` of E as its covariance. In the
same way an observable O sees G(z)† O ξ. The height η is half the spacing of the energies. That is about the inverse of
the run's length at the Fermi level, and grows away from it, where all that rings is faint and soon fades.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import PeriodicLead
from jaxbdg.transient.reduced.ranges import Range
from jaxbdg.transient.reduced.reference import Reference
from jaxbdg.transient.reduced.waves import Green, Waves, joined

# These bear on the size of a model for a given error. That error is measured.
_WINDOW = 3  # times the slow scale: nearer to the Fermi level, each energy is sampled for several values of the drive
_REPEATS = 3  # so many more for each parameter that varies, up to two
_COARSER = 5  # times the slope, where the electrons have no states of their own
_WIDE_BAND = 3  # times the largest energy of the center: so far is a wide band sampled


class Sampling(NamedTuple):
    """How densely to sample."""

    finest: float  # the spacing at the Fermi level
    slope: float  # of the spacing against the energy
    slow: float  # the sum of the gap, the temperature and the energies of the drive
    seen: int  # random vectors at each energy, for the observables
    reached: int  # and for the drive
    seed: int


def energies(system: OpenSystem, drive: Range, sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """The z of the snapshots, and the share of the real axis that each stands for."""
    nambu, slow = system.nambu, sampling.slow
    # Gershgorin's bounds on the electrons' energies. Only they are observed, and pairing mixes in little beyond them.
    normal = nambu.sparse[: nambu.sites, : nambu.sites]
    levels = normal.diagonal().real
    radii = abs(normal).sum(axis=1) - np.abs(levels)
    radii[system.touched[system.touched < nambu.sites]] += system.broadening
    bounds, highest = [(levels - radii).min(), (levels + radii).max()], system.fastest + slow
    for lead in nambu.leads:
        if isinstance(lead, PeriodicLead):
            half = len(lead.onsite) // 2
            of_cell, width = np.linalg.eigvalsh(lead.onsite[:half, :half]), 2 * np.linalg.norm(lead.hopping, 2)
            bounds += [of_cell[0] - width, of_cell[-1] + width]
        else:
            highest = max(highest, _WIDE_BAND * system.reach + slow)
    zs, shares = [], []
    for way, bound in ((1, max(bounds)), (-1, -min(bounds))):
        start = 0.0
        while start < highest:
            spacing = sampling.finest + sampling.slope * start * (1 if start < bound + _WINDOW * slow else _COARSER)
            repeats = 1 + min(drive.varying, 2) * _REPEATS * (start < _WINDOW * slow)
            zs += [way * (start + spacing * (k + 0.5) / repeats) + 0.5j * spacing for k in range(repeats)]
            shares += [spacing / repeats] * repeats
            start += spacing
    return np.array(zs), np.array(shares)


def take_snapshots(
    reference: Reference, drive: Range, sampling: Sampling, tell: Callable[[int], None]
) -> tuple[Waves, Waves]:
    """What the observables see, and what the drive reaches. Their overlaps are in the units of the tolerance."""
    ports, angles, rng = reference.ports, drive.angles, np.random.default_rng(sampling.seed)
    zs, shares = energies(ports.system, drive, sampling)
    points = drive.points(len(zs) + len(reference.heights), rng.random(len(drive.low)))
    slopes = [reference.circle.slope(reference.changes, k) for k in range(angles)]
    of_observables = [ports.observables(point)[0] for point in reference.circle.points]

    def noise(root: Complex[np.ndarray, "r r"], count: int) -> Complex[np.ndarray, "r count"]:
        """Random vectors, whose outer products add up to about root root†."""
        draws = rng.normal(size=(root.shape[1], count, 2)) @ [1, 1j]
        return root @ draws / np.sqrt(2 * count)

    def forced(root: Complex[np.ndarray, "r r"], weights: Float[np.ndarray, " points"], energy: float) -> np.ndarray:
        """Σ D ξ over the parameters, each with its strength at this energy. `weights` are those of the angles."""
        strengths, sources = drive.strengths(energy), np.zeros((len(ports), sampling.reached), complex)
        for strength, commutator in zip(strengths[angles:], ports.commutators):
            sources += strength * (commutator @ noise(root, sampling.reached))
        for strength, force in zip([*strengths[:angles], reference.left_behind], [*slopes, reference.changes]):
            sources[ports.turning] += strength * np.tensordot(weights, force, 1) @ noise(root, sampling.reached)[ports.turning]
        return sources

    left, right = [], []
    for z, share, point in zip(zs, shares, points):
        green, root = Green(ports, z, point[:angles], point[angles:]), _root(reference.partners(z.real))
        weights = reference.circle.weights(np.exp(1j * point[:angles]))
        looks = np.zeros((len(ports), sampling.seen), complex)
        for matrices, scale in zip(zip(*of_observables), ports.targets.scales):
            draws = noise(root, sampling.seen) / scale
            looks += sum(weight * (matrix @ draws) for weight, matrix in zip(weights, matrices))
        # A pair of the energy E answers a slow drive in proportion to 1 / E.
        left.append(green.waves(np.sqrt(share / (1 + abs(z.real) / sampling.slow)) * looks, is_adjoint=True))
        right.append(green.waves(np.sqrt(share) * forced(root, weights, abs(z))))
        tell(1)
    # The source also holds waves at the poles below the axis, which come in from the leads.
    for n, (height, weight, point) in enumerate(zip(reference.heights, reference.weights, points[len(zs) :])):
        weights, green = reference.circle.weights(np.exp(1j * point[:angles])), reference.green[n]
        root = _root(1j * (green - dagger(green)) * weight / height)
        sources = np.sqrt(weight) * forced(root, weights, height)
        dressing = dagger(np.tensordot(weights, reference.dressings[n], 1))
        sources[ports.turning] += dressing @ dagger(green)[ports.turning] @ sources
        right.append(reference.resolvent(n).waves(sources, is_adjoint=True))
        tell(1)
    return joined(left), joined(right)


def _root(covariance: Complex[np.ndarray, "r r"]) -> Complex[np.ndarray, "r r"]:
    """A matrix with root root† = covariance. It is scaled first, since orbitals and fields have different units."""
    sizes = np.sqrt(np.abs(covariance.diagonal())) + np.finfo(float).tiny ** 0.25
    variances, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return sizes[:, None] * vectors * np.sqrt(np.abs(variances))
