"""The frequencies of a drive as points on a lattice with up to two basic frequencies.

The point (n, m) has the frequency n ω₁ + m ω₂. It is stored as one integer, so that points add and sort as numbers do.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jaxbdg._util.arrays import distinct
from jaxbdg._util.checks import NoSteadyState

Points: TypeAlias = Int[np.ndarray, "..."]

ORIGIN = np.zeros(1, np.int64)
SAME = 1e-12  # relative difference of two frequencies that is due to rounding
_ROW = 2**32  # from (n, m) to (n, m + 1)
_SIMPLE = 12  # with a larger denominator, commensurate frequencies are cheaper on two axes. Both ways are exact.
_LARGEST = 1000  # denominator that is recognised at all
_FRACTIONS, _MULTIPLES = 4, 12  # on two axes: of a frequency that may be a basic one, and of those in another


def point(n: Points | int, m: Points | int) -> Points:
    return np.asarray(n, np.int64) + _ROW * np.asarray(m, np.int64)


def coordinates(points: Points) -> Int[np.ndarray, "2 ..."]:
    rows = (points + _ROW // 2) // _ROW
    return np.stack([points - _ROW * rows, rows])


def box(half_widths: Iterable[int]) -> Points:
    n, m = (np.arange(-width, width + 1) for width in half_widths)
    return point(n, m[:, None]).ravel()


def sums(points: Points, steps: Points) -> Points:
    return np.unique(np.add.outer(points, steps))


@dataclass(frozen=True, eq=False)
class Lattice:
    basis: Float[np.ndarray, "2"]  # ω₁ < ω₂, with 0 for an axis that is not needed
    steps: Points  # 0, and the frequencies of the drive with both signs

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.basis))

    @property
    def period(self) -> float | None:
        common = _common_divisor(self.basis[: self.rank], _LARGEST) if self.rank else None
        return common and 2 * np.pi / common

    def frequencies(self, points: Points) -> np.ndarray:
        return np.tensordot(self.basis, coordinates(points), 1)

    def step(self, frequencies: np.ndarray) -> Points:
        """The points of frequencies that are the drive's own."""
        return self.steps[np.abs(np.subtract.outer(frequencies, self.frequencies(self.steps))).argmin(axis=-1)]

    def around(self, points: Points, radius: int) -> Points:
        for _ in range(radius):
            points = sums(points, self.steps)
        return points

    def is_rim(self, points: Points) -> np.ndarray:
        return np.isin(np.add.outer(points, self.steps), points, invert=True).sum(axis=1) > 0


def find_lattice(frequencies: np.ndarray) -> Lattice:
    """The simplest one that holds these positive frequencies."""
    frequencies = distinct(frequencies, SAME * frequencies.max(initial=0))
    if not frequencies.size:
        return Lattice(np.zeros(2), ORIGIN)
    common = _common_divisor(frequencies, _LARGEST)
    if common is None or frequencies[0] > (_SIMPLE + 0.5) * common:
        planes = list(_planes(frequencies))
        if planes:
            return min(planes, key=lambda plane: np.abs(coordinates(plane.steps)).sum())
    if common is None:
        raise NoSteadyState(
            f"The drive has a third independent frequency among {', '.join(f'{one:.12g}' for one in frequencies)}, "
            "where a bias between superconductors counts as twice its value. A steady state can have two. Make one a "
            "simple multiple of another, or a sum of such, or use simulate."
        )
    return _lattice(np.array([common, 0]), point(np.rint(frequencies / common), 0))


def _lattice(basis: np.ndarray, steps: Points) -> Lattice:
    return Lattice(basis, np.unique([0, *steps, *-steps]))


def _is_whole(multiples: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    return np.abs(multiples - np.rint(multiples)) <= SAME * size


def _common_divisor(frequencies: np.ndarray, largest: int) -> float | None:
    multiples = np.outer(np.arange(1, largest + 1), frequencies / frequencies[0])
    fits = _is_whole(multiples, multiples).all(axis=1)
    return float(frequencies[0] / (1 + fits.argmax())) if fits.any() else None


def _planes(frequencies: np.ndarray) -> Iterator[Lattice]:
    rows = np.array(sorted(range(-_MULTIPLES, _MULTIPLES + 1), key=abs))
    for pair in itertools.combinations(frequencies, 2):
        for fractions in itertools.product(range(1, _FRACTIONS + 1), repeat=2):
            basis = np.sort(np.divide(pair, fractions))
            columns = (frequencies[:, None] - rows * basis[1]) / basis[0]
            fits = _is_whole(columns, _MULTIPLES * frequencies[-1] / basis[0]) & (np.abs(columns) < _MULTIPLES + 0.5)
            if fits.any(axis=1).all():
                best = np.where(fits, np.abs(columns) + np.abs(rows), np.inf).argmin(axis=1)
                yield _lattice(basis, point(np.rint(columns[np.arange(len(best)), best]), rows[best]))
