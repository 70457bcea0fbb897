"""Integrals along straight paths in the plane of energies, which may run through band edges and through levels.

Gauss panels break at the *marks*, where the integrand has a square root or a step, and are halved until their last
Legendre moments are small. An undamped level is a pole on the path itself. It gets a panel around it, whose rule is
exact for a polynomial over x³ and passes it on the proper side. That gives the principal value and the residue from
real nodes alone. The two spare powers keep it exact for two derivatives, in which the pole moves and the panel stays.
Levels that nearly coincide share a panel, whose rule has a double pole at each.

A level that is about to pass through a band edge, or has just done so, changes the integrand only very near to that
edge. No Gauss node lies there. So a panel is also held to its polynomial at two points much nearer to its mark.

Many paths are refined together, one for each frequency.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, add_at, constant, distinct, lagrange_weights, map_in_batches
from jaxbdg._util.compiling import program
from jaxbdg.periodic.quadrature import ROUNDING, Panel, gauss_rule
from jaxbdg.response.border import Border
from jaxbdg.stationary.open_system import OpenSystem

_ORDER, _POWER = 16, 3  # the nodes of a panel, and the power of a pole that its rule serves
_ROOM = 4  # a pole's panel is so many times shorter than its distance from the ends of the last, and errs by 8^-16
_TIGHT, _MOST_IN_GROUP = 0.02, 3  # so many poles within this share of that distance have one panel, and one rule
_SAME_POLE = 1e-9  # of a panel
_LOPSIDED = 64  # times the distance of a pole from its end: a longer panel is cut first
_BLURRED = 20  # times the distance of the poles from the path: a shorter panel resolves them as it is
_NOISE = 1e-14  # of the terms that cancel in an integrand: moments below this are rounding
_MOST_PANELS, _PER_MARK = 600, 12  # of one path. A narrow resonance takes about 50.
_NEAR_MARK = np.array([2e-4, 6e-6])  # fractions of a panel, each 30 times below the last, from its first node on
_STRETCH = 6  # times such a fraction: the part of the panel that it stands for
_NARROWEST = 1e-7  # of the energy scale: rounding leaves 1e-16 / width² in the derivative of a resonance
_AT_ONCE = 2**20  # numbers in a batch on the host. It bears only on speed and memory.


class Values(NamedTuple):
    """An integrand at k points."""

    values: Complex[AnyArray, "k m"]
    gross: Float[AnyArray, " k"]  # the size of what has cancelled in them
    probes: Complex[AnyArray, "k p"]  # are only watched. They have the long tails of poles, where a peak has none.


Integrand: TypeAlias = Callable[[Border, AnyArray, Any], Values]  # (junction, points, the numbers of each one's path)


class Path(NamedTuple):
    """A range of one real coordinate, with the places at which its integrand is not smooth."""

    low: float  # which may be -∞
    high: float
    marks: Float[np.ndarray, " marks"] = np.zeros(0)  # those outside the range count for nothing
    cuts: Float[np.ndarray, " cuts"] = np.zeros(0)  # further first ends of panels
    poles: Float[np.ndarray, " poles"] = np.zeros(0)
    sides: Int[np.ndarray, " poles"] = np.zeros(0, int)  # 1 for a pole above the path, and -1 for one below
    offset: float = 0.0  # the distance of the poles from the path


class _Piece(NamedTuple):
    """One panel of one path, or with arrays for its fields, many."""

    owner: Any
    low: Any
    high: Any
    low_is_edge: Any = False
    high_is_edge: Any = False
    side: Any = 0  # of the pole in its middle, if it has one

    @property
    def panel(self) -> Panel:
        return Panel(*self[1:5])


class Integrals:
    """The integrals of a plain junction along some paths. They start coarse, and are then refined.

    Args:
        integrand, border: what is integrated, and for which junction.
        numbers: a pytree of what else the integrand needs, with one entry for each path along a first axis.
        paths: their ranges.
        system: which has the energy scale and the resolution.
        on_continuum: whether the coordinate is an energy, and the integrand is 0 in the gaps.

    Attributes:
        values, errors: the integrals as (paths, m), and the estimated error of each path.
    """

    def __init__(
        self,
        integrand: Integrand,
        border: Border,
        numbers: tuple[np.ndarray, ...],
        paths: Sequence[Path],
        system: OpenSystem,
        on_continuum: bool = False,
    ) -> None:
        self._integrand, self._border, self._numbers, self._paths = integrand, border, numbers, paths
        self._unit, self._resolution = system.nambu.unit, system.resolution
        new = [piece for owner, path in enumerate(paths) for piece in _first_pieces(owner, path, self._unit)]
        if on_continuum:
            is_open = border.is_open(np.array([(piece.low + piece.high) / 2 for piece in new]))
            new = [piece for piece, is_kept in zip(new, is_open) if is_kept]
        self._most = _MOST_PANELS + _PER_MARK * np.bincount([piece.owner for piece in new], minlength=len(paths))
        self._pieces: list[_Piece] = []
        self._found: list[np.ndarray] = []  # as `_assessed` gives it
        self.values: Any = np.zeros((len(paths), 1), complex)
        self.errors: Any = np.zeros(len(paths))
        if new:
            self._add(new)

    def refine(self, aims: Float[np.ndarray, " paths"]) -> bool:
        """Splits the worst pieces of each path whose error is above its aim, once. Returns whether there were any."""
        if not self._pieces:
            return False
        (_, errors, noise), pieces = self._found, _stacked(self._pieces)
        counts = np.bincount(pieces.owner, minlength=len(aims))
        is_split = ((self.errors > aims) & (counts < self._most))[pieces.owner]
        is_split &= ~pieces.panel.is_sliver(_ORDER, self._unit)
        is_split &= errors > np.maximum((aims / (2 * np.maximum(counts, 1)))[pieces.owner], noise)
        middles = pieces.panel.middle(self._unit)
        if new := [half for k in np.flatnonzero(is_split) for half in self._split(self._pieces[k], middles[k])]:
            self._pieces = [piece for piece, is_gone in zip(self._pieces, is_split) if not is_gone]
            self._found = [own[~is_split] for own in self._found]
            self._add(new)
        return bool(new)

    def _add(self, new: list[_Piece]) -> None:
        """Integrates over further pieces, and brings the `values` and the `errors` up to date."""
        assessed, count = self._assessed(new), len(self._paths)
        self._found = [np.concatenate(both) for both in zip(self._found, assessed)] or assessed
        self._pieces += new
        (integrals, errors, _), owners = self._found, np.array([piece.owner for piece in self._pieces])
        self.values = add_at(np.zeros((count, integrals.shape[1]), complex), owners, integrals)
        self.errors = np.bincount(owners, errors, count)

    def traced(self, border: Border, numbers: tuple[AnyArray, ...], marks: Float[AnyArray, "paths marks"]) -> Any:
        """The same integrals for traced numbers that have the planned values. The panels move with these `marks`."""
        if not self._pieces:
            return self.values
        count = len(self._pieces)
        padded = self._pieces + self._pieces[-1:] * ((1 << (count - 1).bit_length()) - count)  # to shapes that recur
        pieces = _stacked(padded)
        is_inner = ~(pieces.low_is_edge | pieces.high_is_edge) & (pieces.side == 0)
        if (pieces.high - pieces.low)[is_inner].min(initial=np.inf) < _NARROWEST * self._unit:
            checks.warn(
                "The derivatives may be wrong, because a resonance is too narrow. Give a larger dynes, or none."
            )
        known, ends = checks.plain_value("junction", marks), np.stack([pieces.low, pieces.high], axis=1)
        following = np.zeros((*ends.shape, known.shape[1]))
        for owner, path in enumerate(self._paths):
            following[pieces.owner == owner] = _following(path, known[owner], ends[pieces.owner == owner], self._unit)
        shares = np.equal.outer(range(len(self._paths)), pieces.owner) * (np.arange(len(ends)) < count) * 1.0
        mesh = _Mesh(pieces, following, self._rules(padded)[:, 0], shares, np.asarray(self._unit))
        return _on_mesh(self._integrand, border, numbers, marks, mesh)

    def _rules(self, pieces: list[_Piece]) -> Complex[np.ndarray, "pieces 3 order"]:
        return np.array([_rule(piece, self._paths[piece.owner]) for piece in pieces])

    def _split(self, piece: _Piece, middle: float) -> list[_Piece]:
        """What takes the place of a piece that is not good enough."""
        halves = [piece._replace(side=0)] if piece.side else _cut(piece, float(middle))
        return [own for half in halves for own in _around_poles(half, self._paths[piece.owner])]

    def _assessed(self, new: list[_Piece]) -> list[np.ndarray]:
        """The integrals over some pieces, their errors, and the errors that rounding alone would show."""
        found, at_once = [], max(1, _AT_ONCE // (_ORDER * self._border.work))
        for first in range(0, len(new), at_once):
            pieces = _stacked(new[first : first + at_once])
            points, slopes = pieces.panel.nodes(gauss_rule(_ORDER)[0], self._unit)
            values, gross, probes = self._at(points, pieces.owner)
            weights = self._rules(new[first : first + at_once]) * slopes[:, None]
            moments = np.abs(weights[:, 1:] @ np.concatenate([values, probes], axis=-1)).max(axis=(1, 2))
            # A short panel's energies lose digits. On a transition some have no width, and no error to lower.
            widths = np.where(pieces.high > pieces.low, pieces.high - pieces.low, np.inf)
            rounding = _NOISE * (1 + self._unit / widths)
            noise = rounding * (np.abs(weights[:, 1:]) @ gross).max(axis=(1, 2))
            errors = pieces.panel.safety() * moments + self._near_marks(pieces, values * slopes[..., None])
            found.append(((weights[:, :1] @ values)[:, 0], errors, noise))
        return [np.concatenate(part) for part in zip(*found)]

    def _at(self, points: Float[np.ndarray, "pieces n"], owners: Int[np.ndarray, " pieces"]) -> list[Any]:
        """The fields of the integrand's `Values` at points on these paths, each as (pieces, n, its own axis)."""
        numbers = tuple(np.repeat(number[owners], points.shape[1]) for number in self._numbers)
        with np.errstate(all="ignore"):
            return [part.reshape(*points.shape, -1) for part in self._integrand(self._border, points.ravel(), numbers)]

    def _near_marks(self, pieces: _Piece, terms: Complex[np.ndarray, "pieces order m"]) -> Float[np.ndarray, " pieces"]:
        """What may lie between each piece's marks and its nodes, on which it has these `terms` by their fraction."""
        places, ends = np.nonzero(np.column_stack([pieces.low_is_edge, pieces.high_is_edge]))
        if not places.size:
            return np.zeros(len(terms))
        own, fractions = Panel(*(field[places] for field in pieces.panel)), np.array([_NEAR_MARK, 1 - _NEAR_MARK])
        points, slopes = (
            np.where(ends[:, None], high, low) for low, high in zip(*(own.nodes(end, self._unit) for end in fractions))
        )
        distances = np.abs(points - np.where(ends, own.high, own.low)[:, None])
        is_resolved = distances > self._resolution  # the others move to a node, and count for nothing
        nodes = gauss_rule(_ORDER)[0]
        points = np.where(is_resolved, points, own.nodes(nodes[_ORDER // 2, None], self._unit)[0])
        values, gross, _ = self._at(points, pieces.owner[places])
        expected = lagrange_weights(nodes[None, None], fractions)[ends] @ terms[places]
        blur = gross[..., 0] * slopes * self._resolution / np.maximum(distances, self._resolution)
        misses = np.abs(values * slopes[..., None] - expected).max(axis=-1) - blur
        misses = np.where(is_resolved & (misses > 0), misses, 0)
        return np.bincount(places, misses @ (_STRETCH * _NEAR_MARK), len(terms))


class _Mesh(NamedTuple):
    """The pieces of all paths, as a program takes them."""

    pieces: _Piece
    following: Float[AnyArray, "pieces 2 marks"]  # by how much both ends of each move with the marks of its path
    rules: Complex[AnyArray, "pieces order"]
    shares: Float[AnyArray, "paths pieces"]  # 1 where a piece belongs to a path
    unit: Float[AnyArray, ""]


@program
def _on_mesh(
    integrand: Integrand, border: Border, numbers: tuple[AnyArray, ...], marks: AnyArray, mesh: _Mesh
) -> Complex[AnyArray, "paths m"]:
    """The integral along each path, which has its own `numbers` and `marks`."""

    def integral(given: tuple[Any, ...]) -> Complex[Array, " m"]:
        piece, following, rule = given
        low, high = following @ (marks - constant(marks))[piece.owner]
        panel = piece.panel._replace(low=piece.low + low, high=piece.high + high)
        points, slopes = panel.nodes(gauss_rule(_ORDER)[0], mesh.unit)
        own = tuple(jnp.full(_ORDER, number[piece.owner]) for number in numbers)
        return (rule * slopes) @ integrand(border, points, own).values

    return mesh.shares @ map_in_batches(integral, mesh[:3], _ORDER * border.work)


def _rule(piece: _Piece, path: Path) -> Complex[np.ndarray, "3 order"]:
    """The weights of a piece, as `gauss_rule` gives them: of its integral, and of two moments that tell its error."""
    if not piece.side:
        return gauss_rule(_ORDER)[1] + 0j
    poles = _poles_in(piece, path)[0]
    places = (2 * poles - piece.low - piece.high) / (piece.high - piece.low)
    rule = _below_poles((0.0,) * _POWER if len(poles) < 2 else tuple(np.repeat(places, 2).tolist()))
    return rule if piece.side > 0 else rule.conj()


@functools.lru_cache(16)
def _below_poles(poles: tuple[float, ...]) -> Complex[np.ndarray, "3 order"]:
    """The weights for a path from x = -1 to 1 that passes below these poles, which may repeat.

    With q = Π (x - pole), q times the integrand is interpolated, and that over q is integrated along a semicircle.
    """
    legendre, (fractions, plain) = np.polynomial.legendre, gauss_rule(_ORDER)
    nodes, (angles, weights) = 2 * fractions - 1, legendre.leggauss(4 * _ORDER)
    arc, product = -np.exp(0.5j * np.pi * (angles + 1)), np.polynomial.Polynomial.fromroots(poles)
    integrals = (0.25j * np.pi * weights * arc / product(arc)) @ legendre.legvander(arc, _ORDER - 1)
    rule = np.linalg.solve(legendre.legvander(nodes, _ORDER - 1).T, integrals)
    return np.vstack([rule, plain[1:] * np.abs(integrals[-2:]).max()]) * product(nodes)


def _stacked(pieces: Sequence[_Piece]) -> _Piece:
    """Many pieces as one of arrays."""
    return _Piece(*map(np.array, zip(*pieces)))


def _inner_marks(path: Path, marks: Float[np.ndarray, " marks"], unit: float) -> tuple[np.ndarray, float]:
    """The distinct marks within a path, and the distance within which two are one."""
    rounding = 10 * ROUNDING * (np.abs(marks).max(initial=0) + unit)
    return distinct(marks[(path.low + rounding < marks) & (marks < path.high - rounding)], rounding), rounding


def _first_pieces(owner: int, path: Path, unit: float) -> list[_Piece]:
    """The pieces from each mark or cut of a path to the next."""
    marks, rounding = _inner_marks(path, path.marks, unit)
    cuts = _inner_marks(path, path.cuts, unit)[0]
    to_mark, to_pole = (np.abs(cuts[:, None] - own).min(axis=1, initial=unit) for own in (marks, path.poles))
    cuts = cuts[(to_mark > rounding) & (to_pole > _TIGHT * to_mark)]  # a pole brings cuts of its own, and needs room
    ends = np.sort(np.concatenate([[path.low, path.high], marks, cuts]))
    ends, is_edge = ends.tolist(), np.isin(ends, marks).tolist()
    pieces = (_Piece(owner, *own) for own in zip(ends, ends[1:], is_edge, is_edge[1:]))
    return [own for piece in pieces for own in _around_poles(piece, path)]


def _cut(piece: _Piece, point: float) -> list[_Piece]:
    """The two parts of a piece on either side of a point."""
    return [piece._replace(high=point, high_is_edge=False), piece._replace(low=point, low_is_edge=False)]


def _poles_in(piece: _Piece, path: Path) -> tuple[Float[np.ndarray, " distinct"], set[int]]:
    """The distinct poles within a piece, ascending, and the sides on which they lie."""
    is_inside = (piece.low < path.poles) & (path.poles < piece.high)
    poles = distinct(path.poles[is_inside], _SAME_POLE * (piece.high - piece.low))
    return poles, set(path.sides[is_inside].tolist())


def _around_poles(piece: _Piece, path: Path) -> list[_Piece]:
    """The piece, cut until each pole or tight group of poles lies in the middle of a piece of its own."""
    poles, sides = _poles_in(piece, path)
    if not poles.size or piece.high - piece.low < _BLURRED * path.offset:
        return [piece]
    middle, spread = float(poles[0] + poles[-1]) / 2, poles[-1] - poles[0]
    room = min(middle - piece.low, piece.high - middle)
    if len(poles) == 1 and room <= max(path.offset, _SAME_POLE * (piece.high - piece.low)):  # it lies on an end
        return [piece]
    if len(sides) == 1 and spread <= _TIGHT * room and len(poles) <= _MOST_IN_GROUP:
        if piece.high - piece.low > _LOPSIDED * room:  # so that no piece ends much nearer to the pole than it is long
            share = 2 / _LOPSIDED if room == middle - piece.low else 1 - 2 / _LOPSIDED
            parts = _cut(piece, piece.low + share * (piece.high - piece.low))
            return [own for part in parts for own in _around_poles(part, path)]
        low, high = middle - room / _ROOM, middle + room / _ROOM
        return [_cut(piece, low)[0], _Piece(piece.owner, low, high, side=sides.pop()), _cut(piece, high)[1]]
    if spread <= _BLURRED * path.offset:  # poles on both sides pinch the path, as on a resonance
        return [piece]
    widest = np.diff(poles).argmax()
    return [own for part in _cut(piece, float(poles[widest : widest + 2].mean())) for own in _around_poles(part, path)]


def _following(
    path: Path, marks: Float[np.ndarray, " marks"], points: Float[np.ndarray, "*shape"], unit: float
) -> Float[np.ndarray, "*shape marks"]:
    """By how much each point follows each mark. The ends of the path stay, and marks that coincide move as one."""
    inner, rounding = _inner_marks(path, marks, unit)
    if not inner.size:
        return np.zeros((*points.shape, len(marks)))
    is_there = np.abs(inner[:, None] - marks) <= rounding
    shares = np.pad(is_there / is_there.sum(axis=1, keepdims=True), [(1, 1), (0, 0)])
    return np.stack([np.interp(points, [path.low, *inner, path.high], own) for own in shares.T], axis=-1)
