"""The frequencies of a drive as points on a lattice with up to two basic frequencies.

The point (n, m) has the frequency n ω₁ + m ω₂. It is stored as one integer, so that points add and sort as numbers do.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbdg._util.arrays import AnyArray, constant, distinct
from jaxbdg._util.checks import NoSteadyState

Points: TypeAlias = Int[np.ndarray, "..."]

ORIGIN = np.zeros(1, np.int64)
SAME = 1e-12  # relative difference of two frequencies that is due to rounding
_ROW = 2**32  # from (n, m) to (n, m + 1)
_SIMPLE = 12  # with a larger denominator, commensurate frequencies are cheaper on two axes. Both ways are exact.
_LARGEST = 1000  # denominator that is recognised at all
_FRACTIONS, _MULTIPLES = 4, 12  # on two axes: of a frequency that may be a basic one, and of those in another


def point(n: Points | int, m: Points | int) -> Points:
    """The point (n, m) as one integer."""
    return np.asarray(n, np.int64) + _ROW * np.asarray(m, np.int64)


def coordinates(points: Points) -> Int[np.ndarray, "2 ..."]:
    """The n and the m of these points."""
    rows = (points + _ROW // 2) // _ROW
    return np.stack([points - _ROW * rows, rows])


def box(half_widths: Iterable[int]) -> Points:
    """All points with |n| and |m| up to these two numbers."""
    n, m = (np.arange(-width, width + 1) for width in half_widths)
    return point(n, m[:, None]).ravel()


def sums(points: Points, steps: Points) -> Points:
    """All that one of the steps reaches from one of the points."""
    return np.unique(np.add.outer(points, steps))


@dataclass(frozen=True, eq=False)
class Lattice:
    """The basic frequencies of a plain drive, and the steps between sidebands that it makes."""

    basis: Float[np.ndarray, "2"]  # ω₁ < ω₂, with 0 for an axis that is not needed
    steps: Points  # 0, and the frequencies of the drive with both signs

    @property
    def rank(self) -> int:
        """The number of axes that are needed."""
        return int(np.count_nonzero(self.basis))

    @property
    def period(self) -> float | None:
        """The time after which all its frequencies repeat, or None if there is none or they never do."""
        common = _common_divisor(self.basis[: self.rank], _LARGEST) if self.rank else None
        return common and 2 * np.pi / common

    def frequencies(self, points: Points) -> Float[np.ndarray, "..."]:
        """n ω₁ + m ω₂ at these points."""
        return np.tensordot(self.basis, coordinates(points), 1)

    def step(self, frequencies: AnyArray) -> Points:
        """The points of frequencies that are the drive's own."""
        return self.steps[np.abs(np.subtract.outer(frequencies, self.frequencies(self.steps))).argmin(axis=-1)]

    def locate(self, frequencies: Float[AnyArray, " k"], unit: float) -> tuple[Points, Bool[np.ndarray, " k"]]:
        """The points of any frequencies up to twice the drive's, and whether each is on the lattice at all."""
        points = self.step(frequencies)
        rounding = _LARGEST * SAME * (np.abs(frequencies) + unit)
        if (is_off := np.abs(self.frequencies(points) - frequencies) > rounding).any():
            nearby = Lattice(self.basis, box(2 * np.abs(coordinates(self.steps)).max(axis=1)))
            others, places = np.unique(frequencies[is_off], return_inverse=True)
            points[is_off] = nearby.step(others)[places]
        return points, np.abs(self.frequencies(points) - frequencies) <= rounding

    def fitted(self, planned: Float[AnyArray, " k"], frequencies: Float[AnyArray, " k"]) -> tuple[Any, Any]:
        """The basis on which other frequencies lie where the `planned` ones do, and whether they all lie on it."""
        multiples = coordinates(self.step(planned)).T
        basis = np.linalg.pinv(multiples) @ frequencies if planned.size else np.zeros(2)
        miss, size = (abs(constant(each)).max(initial=0) for each in (multiples @ basis - frequencies, frequencies))
        return basis, miss <= 10 * SAME * size

    def around(self, points: Points, radius: int) -> Points:
        """The points, with all that so many steps reach from them."""
        for _ in range(radius):
            points = sums(points, self.steps)
        return points

    def is_rim(self, points: Points) -> Bool[np.ndarray, " points"]:
        """From which of these points one step leads out of them."""
        return np.isin(np.add.outer(points, self.steps), points, invert=True).sum(axis=1) > 0


def common_lattice(frequencies: Float[np.ndarray, " k"], most: int) -> Lattice | None:
    """The lattice of one axis that holds these positive frequencies within its first `most` points, if there is one."""
    frequencies = distinct(frequencies, SAME * frequencies.max(initial=0))
    if not frequencies.size:
        return Lattice(np.zeros(2), ORIGIN)
    common = _common_divisor(frequencies, _LARGEST)
    if common is None or frequencies[-1] / common > most + 0.5:
        return None
    return _lattice(np.array([common, 0]), point(np.rint(frequencies / common), 0))


def find_lattice(frequencies: Float[np.ndarray, " k"]) -> Lattice:
    """The simplest lattice that holds these positive frequencies."""
    frequencies = distinct(frequencies, SAME * frequencies.max(initial=0))
    line = common_lattice(frequencies, _ROW // 4)
    if line is None or (line.rank and frequencies[0] > (_SIMPLE + 0.5) * line.basis[0]):
        planes = list(_planes(frequencies))
        if planes:
            return min(planes, key=lambda plane: np.abs(coordinates(plane.steps)).sum())
    if line is None:
        raise NoSteadyState(
            f"The drive has a third independent frequency among {', '.join(f'{each:.12g}' for each in frequencies)}, "
            "where a bias between superconductors counts as twice its value. A steady state can have two. Make one a "
            "simple multiple of another, or a sum of such, or use simulate."
        )
    return line


def _lattice(basis: np.ndarray, steps: Points) -> Lattice:
    return Lattice(basis, np.unique([0, *steps, *-steps]))


def is_whole(multiples: Any, size: Any) -> Any:
    """Whether these numbers are whole, up to the rounding of numbers of that size."""
    return abs(multiples - multiples.round()) <= SAME * size


def _common_divisor(frequencies: np.ndarray, largest: int) -> float | None:
    """The largest frequency of which these ascending ones are multiples, if the first is at most its `largest`."""
    multiples = np.outer(np.arange(1, largest + 1), frequencies / frequencies[0])
    fits = is_whole(multiples, multiples).all(axis=1)
    return float(frequencies[0] / (1 + fits.argmax())) if fits.any() else None


def _planes(frequencies: np.ndarray) -> Iterator[Lattice]:
    """Lattices of two axes that hold the frequencies. Simple fractions of each pair of them are tried as the basis."""
    rows = np.array(sorted(range(-_MULTIPLES, _MULTIPLES + 1), key=abs))
    for pair in itertools.combinations(frequencies, 2):
        for fractions in itertools.product(range(1, _FRACTIONS + 1), repeat=2):
            basis = np.sort(np.divide(pair, fractions))
            columns = (frequencies[:, None] - rows * basis[1]) / basis[0]
            fits = is_whole(columns, _MULTIPLES * frequencies[-1] / basis[0]) & (np.abs(columns) < _MULTIPLES + 0.5)
            if fits.any(axis=1).all():
                best = np.where(fits, np.abs(columns) + np.abs(rows), np.inf).argmin(axis=1)
                yield _lattice(basis, point(np.rint(columns[np.arange(len(best)), best]), rows[best]))
