"""Samples of what the drive reaches and of what the observables see, as waves at complex energies.

The drive makes pairs of a state at E and a partner across the Fermi level. So at the energy z = E + iη it reaches the
waves G(z) D ξ, where D is its force on the ports, and ξ is random with the `partners` of E as its covariance. In the
same way an observable O sees G(z)† O ξ. The height η is half the spacing of the energies. That is about the inverse of
the run's length at the Fermi level, and grows away from it, where all that rings is faint and soon fades.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import dagger
from jaxbdg._util.threads import in_parallel
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import PeriodicLead
from jaxbdg.transient.reduced.ranges import Range
from jaxbdg.transient.reduced.reference import Reference
from jaxbdg.transient.reduced.waves import Green, Waves, joined, resolvents

# These bear on the size of a model for a given error. That error is measured.
_WINDOW = 3  # times the slow scale: nearer to the Fermi level, each energy is sampled for several values of the drive
_REPEATS = 2, 4, 7  # how many, if no parameter varies, one, or more
_NO_VARIANCE = 1e-12  # of that of a port: what the others leave of it beyond this is rounding
_BATCH = 128  # right snapshots that are handed on at once
_COARSER = 5  # times the slope, where the electrons have no states of their own
_WIDE_BAND = 3  # times the largest energy of the center: so far is a wide band sampled

_Node: TypeAlias = tuple[complex, float, Green, np.ndarray]
_Solve: TypeAlias = Callable[[], Waves]  # Its random sources are drawn in order, and then any thread can do it.


class Nodes(NamedTuple):
    """The energies z of the snapshots, in ascending order of their real parts."""

    energies: Complex[np.ndarray, " nodes"]
    shares: Float[np.ndarray, " nodes"]  # of the real axis, that each stands for


def lay_nodes(system: OpenSystem, drive: Range, finest: float, slope: float, slow: float) -> Nodes:
    """Energies with the spacing finest + slope |E|. `slow` is the sum of the gap, the temperature and the drive's."""
    nambu = system.nambu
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
            spacing = finest + slope * start * (1 if start < bound + _WINDOW * slow else _COARSER)
            repeats = _REPEATS[min(drive.varying, 2)] if start < _WINDOW * slow else 1
            zs += [way * (start + spacing * (k + 0.5) / repeats) + 0.5j * spacing for k in range(repeats)]
            shares += [spacing / repeats] * repeats
            start += spacing
    order = np.argsort(np.real(zs))
    return Nodes(np.array(zs)[order], np.array(shares)[order])


class Sampler:
    """Takes the snapshots of one model. Their overlaps are in the units of the tolerance.

    Both kinds share their energies and their values of the drive, which `seed` chooses along with the random vectors.
    `tell` is told of each energy that is done.
    """

    def __init__(
        self, reference: Reference, drive: Range, nodes: Nodes, slow: float, seed: int, tell: Callable[[int], None]
    ) -> None:
        self._reference, self._ports, self._drive, self._nodes, self._slow = (
            reference,
            reference.ports,
            drive,
            nodes,
            slow,
        )
        self._rng, self._tell, circle = np.random.default_rng(seed), tell, reference.circle
        self._points = drive.points(len(nodes.energies) + len(reference.heights), self._rng.random(len(drive.low)))
        self._weights = circle.weights(self._points[:, : drive.angles])
        self._forces = [*(circle.slope(reference.changes, k) for k in range(drive.angles)), reference.changes]

    def seen(self, counts: Int[np.ndarray, " nodes"], stirred: Complex[np.ndarray, "r r"] | None) -> Waves:
        """So many of G(z)† Σ O ξ at each node. A pair of the energy E answers a slow drive in proportion to 1 / E.

        The drive also moves what is seen to other energies, where it may be seen far less. So near the Fermi level, its
        change acts on the waves of an earlier model too, whose `density` is `stirred`.
        """
        ports = self._ports
        of_observables = list(zip(*(ports.observables(point)[0] for point in self._reference.circle.points)))

        def looking(node: _Node, count: int, weights: Float[np.ndarray, " points"]) -> _Solve:
            z, share, green, root = node
            looks = np.zeros((len(ports), count), complex)
            for matrices, scale in zip(of_observables, ports.targets.scales):
                noise = self._noise(root, count) / scale
                looks += sum(weight * (matrix @ noise) for weight, matrix in zip(weights, matrices))
            looks /= np.sqrt(1 + abs(z.real) / self._slow)
            if stirred is not None and abs(z.real) < _WINDOW * self._slow:
                looks += self._changed(stirred, count, weights)
            return functools.partial(green.waves, np.sqrt(share) * looks, is_adjoint=True)

        return joined(list(in_parallel(operator.call, map(looking, self._each_node(), counts, self._weights))))

    def density(self, seen: Waves) -> Complex[np.ndarray, "r r"]:
        """The root of the covariance of these waves on the ports, for a unit of energy near the Fermi level."""
        window = _WINDOW * self._slow
        amplitudes = seen.on_ports(self._ports, is_left=True)[:, np.abs(seen.energies.real) < window]
        return _root(amplitudes @ dagger(amplitudes) / (2 * window))

    def reached(self, counts: Int[np.ndarray, " nodes"], at_poles: int) -> Iterator[Waves]:
        """So many of G(z) Σ D ξ at each node, and then at each pole below the axis, in batches."""
        batch: list[Waves] = []
        for waves in in_parallel(operator.call, self._reaching(counts, at_poles)):
            if sum(len(each.energies) for each in batch) >= _BATCH:
                yield joined(batch)
                batch = []
            batch.append(waves)
        yield joined(batch)

    def _reaching(self, counts: Int[np.ndarray, " nodes"], at_poles: int) -> Iterator[_Solve]:
        """The solves that give the waves of `reached`."""
        for (z, share, green, root), count, weights in zip(self._each_node(), counts, self._weights):
            yield functools.partial(green.waves, np.sqrt(share) * self._forced(root, count, weights, abs(z)))
        # The source also holds waves at those poles, which come in from the leads.
        reference, turning = self._reference, self._ports.turning
        for n, (green, weights) in enumerate(zip(reference.resolvents(), self._weights[len(counts) :])):
            height, weight, below = reference.heights[n], reference.weights[n], dagger(reference.green[n])
            root = _root(1j * (dagger(below) - below) * weight / height)
            sources = np.sqrt(weight) * self._forced(root, at_poles, weights, height)
            sources[turning] += dagger(np.tensordot(weights, reference.dressings[n], 1)) @ below[turning] @ sources
            yield functools.partial(green.waves, sources, is_adjoint=True)
            self._tell(1)

    def _each_node(self) -> Iterator[_Node]:
        """Its energy, its share of the axis, its G, and the root of its partners."""
        energies, shares = self._nodes
        for z, share, green in zip(energies, shares, resolvents(self._ports, energies, self._points[: len(energies)])):
            yield z, share, green, _root(self._reference.partners(z.real))
            self._tell(1)

    def _noise(self, root: Complex[np.ndarray, "r r"], count: int) -> Complex[np.ndarray, "r count"]:
        """Random vectors, whose outer products add up to about root root†."""
        return root @ (self._rng.normal(size=(len(root), count, 2)) @ [1, 1j]) / np.sqrt(2 * count)

    def _changed(
        self, root: Complex[np.ndarray, "r r"], count: int, weights: Float[np.ndarray, " points"]
    ) -> Complex[np.ndarray, "r count"]:
        """How H changes from the angles with these `weights` to some others, times ξ.

        A potential counts as the angle that it gathers within the slow time.
        """
        ports, drive, sources = self._ports, self._drive, np.zeros((len(self._ports), count), complex)
        for swing, commutator in zip((drive.high - drive.low)[drive.angles :], ports.commutators):
            sources += swing / self._slow * (commutator @ self._noise(root, count))
        change = np.tensordot(self._rng.choice(self._weights) - weights, self._reference.changes, 1)
        sources[ports.turning] += change @ self._noise(root, count)[ports.turning]
        return sources

    def _forced(
        self, root: Complex[np.ndarray, "r r"], count: int, weights: Float[np.ndarray, " points"], energy: float
    ) -> Complex[np.ndarray, "r count"]:
        """Σ D ξ over the parameters, each with its strength at this energy. `weights` are those of the angles.

        D is -i [V_c, H] for a potential, and dδ/dθ for an angle. Poles that do not follow the angles add δ itself.
        """
        ports, (of_angles, of_potentials) = self._ports, np.split(self._drive.strengths(energy), [self._drive.angles])
        sources = np.zeros((len(ports), count), complex)
        for strength, commutator in zip(of_potentials, ports.commutators):
            sources += strength * (commutator @ self._noise(root, count))
        for strength, force in zip([*of_angles, self._reference.left_behind], self._forces):
            sources[ports.turning] += (
                strength * np.tensordot(weights, force, 1) @ self._noise(root, count)[ports.turning]
            )
        return sources


def _root(covariance: Complex[np.ndarray, "r r"]) -> Complex[np.ndarray, "r r"]:
    """A matrix with root root† = covariance. It is scaled first, since orbitals and fields have different units."""
    sizes = np.sqrt(np.abs(covariance.diagonal())) + np.finfo(float).tiny ** 0.25
    factor, order, rank, _ = scipy.linalg.lapack.zpstrf(covariance / np.outer(sizes, sizes), _NO_VARIANCE, lower=1)
    return sizes[:, None] * (np.tril(factor) * (np.arange(len(sizes)) < rank))[np.argsort(order)]
