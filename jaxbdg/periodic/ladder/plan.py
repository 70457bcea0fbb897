"""How long the ladder must be for each bias, and where its integral needs cuts. Many biases are refined together."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbdg._util.arrays import AnyArray, add_at, is_traced
from jaxbdg._util.sparse import has_entries
from jaxbdg._util.threads import parallel_blas
from jaxbdg.periodic import mesh
from jaxbdg.periodic.angles import MOST_HARMONICS, Tones
from jaxbdg.periodic.ladder.electrode import with_electrode_folded
from jaxbdg.periodic.ladder.flux import Ladder, Size
from jaxbdg.periodic.lattice import SAME, Lattice, common_lattice, coordinates, is_whole
from jaxbdg.periodic.quadrature import ROUNDING, TIGHTEST, Panel, in_proportion
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.junction import Junction, too_large_for_dense
from jaxbdg.system.leads import is_superconducting
from jaxbdg.system.nambu import to_nambu

FLOOR = 1e-2 * TIGHTEST  # the least error that is asked of a current, in units of the energy scale
NOT_SOUGHT = 0.1 * FLOOR  # is added to every error, for the resonances that are too faint to be looked for
_RIM_SHARE, PANELS_SHARE = 0.1, 0.8  # of the allowed error: for the links and for the photons, and for the quadrature
_STEP_SHARE = 0.01  # of it, for a Shapiro step that is left out. A few energies may miss its resonances.
_MOST_LINKS, _MOST_AMPLITUDES = 1700, 1500  # across the gap, and on a node. Beyond them a point would take minutes.
_MOST_WORK, _LEAST_ENERGIES = 1e13, 100  # complex products of one bias, about three hours, and its energies
_MOST_PANELS = 2000  # of one bias
_MOST_SPLITS = 64  # in one round, beyond two for each mark. A resonance takes a few, and only rounding takes more.
# These bear only on speed.
ORDER, _HIGH_ORDER, _TIGHT = 12, 16, 1e-5  # nodes of a panel. Under a tone it has the fewer, above this tolerance.
_GROWTH = 1.4  # of the links. Biases with equally many share their arrays.
_MORE_PHOTONS = 1.15
_PILOTS = np.array([0.137, 0.519, 0.883])  # shares of the range, at which a size is tried before it is integrated
_SHARP = 0.15  # of the range under a tone: edges and Fermi steps that are rounded by more need no marks
_ENERGIES = 2000  # at which a usual curve solves the center, over the cost of a diagonalisation for each size³
_AT_ONCE = 2**18  # numbers in a batch on the host


class Point(NamedTuple):
    """The plan for one bias, with its result."""

    current: float
    error: float  # in the same unit
    size: Size
    cuts: Float[np.ndarray, " cuts"]
    is_narrow: bool  # whether some panel is so short that it may lie on a resonance
    spread: int = 0  # the most photons that a Shapiro step can take


def serves(junction: Junction, tones: Tones, lead: str) -> bool:
    """Whether only the bias and the phase of this lead are driven, with one basic frequency at most."""
    index, angles = list(junction.leads).index(lead), tones.angles(tones)
    is_own = [control.kind in ("bias", "phase") and control.where == (index,) for control in tones.controls]
    if not all(is_own) or junction.electrodes.get(lead):
        return False
    return common_lattice(np.abs(angles.frequencies), MOST_HARMONICS) is not None


class LadderPlan:
    """The currents from one lead of a plain junction, at biases that add to a drive which the ladder `serves`.

    Another `kind` of ladder has another integrand, which then takes the place of the current. With plain numbers, the
    lead may also have an electrode that `can_fold`.
    """

    def __init__(
        self, junction: Junction, tones: Tones, lead: str, tolerance: float, kind: type[Ladder] = Ladder
    ) -> None:
        nambu = to_nambu(junction)
        self.junction, self.tones, self.tolerance, self.unit = junction, tones, tolerance, nambu.unit
        self.system = with_electrode_folded(OpenSystem.unsplit(nambu), lead)
        self.lattice = cast(Lattice, common_lattice(np.abs(tones.angles(tones).frequencies), MOST_HARMONICS))
        self.driven, is_paired = nambu.lead_names.index(lead), list(map(is_superconducting, junction.leads.values()))
        self._has_two_condensates = is_paired.pop(self.driven) and (any(is_paired) or has_entries(junction.pairing))
        self.order = ORDER if self.lattice.rank and tolerance > _TIGHT else _HIGH_ORDER
        self.own_bias, self.ladder = self._plain_ladder(kind)

    def drive(self, tones: Tones) -> tuple[Any, Any, Any]:
        """The constant bias of a drive, the frequency of its tone, and the harmonics of the angle of the contact."""
        planned, angles = self.tones.angles(self.tones), tones.angles(self.tones)
        windings = np.array([control.winding for control in tones.controls])
        orders = coordinates(self.lattice.step(planned.frequencies))[0]
        highest = orders.max(initial=0)
        harmonics = add_at(np.zeros(2 * highest + 1, complex), orders + highest, angles.amplitudes @ windings)
        return angles.rates @ windings, self.lattice.fitted(planned.frequencies, angles.frequencies)[0][0], harmonics

    def _plain_ladder(self, kind: type[Ladder]) -> tuple[float, Ladder]:
        """The orbitals that no lead touches are folded into their own levels, unless solves in the band are cheaper."""
        system, nambu = self.system, self.system.nambu
        touched, inner = system.touched, np.setdiff1d(np.arange(system.center), system.touched)
        of_band = _ENERGIES * system.band.width * (system.band.width + len(touched))  # operations for each orbital
        is_banded = system.is_sparse and (of_band < len(inner) ** 2 or bool(too_large_for_dense(nambu.sites)))
        inner = inner[:0] if is_banded else inner
        with parallel_blas(len(inner)):
            levels, vectors = np.linalg.eigh(nambu.sparse[inner][:, inner].toarray())
        bias, frequency, angle = self.drive(self.tones)
        blur, is_sharp = _SHARP * frequency / 2 or np.inf, []
        for lead, given, filling in zip(system.reservoirs, self.junction.leads.values(), nambu.fillings):
            has_step = lead.holds(np.array([filling.mu]))[0] if frequency else given.mu is not None
            is_sharp.append((bool(lead.lead.dynes < blur), bool(has_step and np.pi * filling.temperature < blur)))
        return float(bias), kind(
            nambu.sparse[touched][:, touched].toarray(),
            levels,
            nambu.sparse[touched][:, inner] @ vectors,
            system.band if is_banded else None,
            tuple(unless_identity(lead.contact[:, touched]) for lead in nambu.leads),
            tuple(system.reservoirs),
            nambu.fillings,
            np.asarray(frequency),
            angle,
            np.asarray(self.unit),
            self.driven,
            nambu.inertia,
            nambu.degeneracy,
            tuple(is_sharp),
        )

    def reaches(self, biases: Float[np.ndarray, " biases"]) -> Bool[np.ndarray, " biases"]:
        """For which of these biases the ladder is of a size that pays. A junction without a continuum has none."""
        has_continuum = any(lead.spectrum.bands.size or lead.lead.dynes for lead in self.system.reservoirs)
        total = np.abs(biases + self.own_bias)
        amplitudes = self._first_photons(total) * self.ladder.ports
        return (
            (total * _MOST_LINKS > max(self._reach(), SAME * self.unit))
            & (amplitudes < _MOST_AMPLITUDES)
            & has_continuum
        )

    def is_on_step(self, bias: Any, frequency: Any, size: Size, most_photons: Any) -> Any:
        """Whether q pairs take the energy of p photons at this whole bias, for a q and a p that the waves reach.

        That is a Shapiro step. Its current depends on the phase, of which the ladder gives the mean.
        """
        if not (size.photons and self._has_two_condensates):
            return np.zeros(np.shape(bias), bool)
        photons = abs(2 * bias / frequency)[..., None] * np.arange(1, size.links + 1)
        return (is_whole(photons, photons) & (photons < np.asarray(most_photons)[..., None] + 0.5)).any(axis=-1)

    def points(self, biases: Float[np.ndarray, " biases"], tell: Callable[[int], Any] = int) -> list[Any]:
        """The `Point` for each bias, or None where the ladder is too long, misses a Shapiro step, or its error.

        Sizes grow until their rims add little, first at a few energies and then in the whole integral. `tell` is
        given the number of new points.
        """
        is_reached, biases = self.reaches(biases), biases + self.own_bias
        points: dict[int, Point | None] = dict.fromkeys(np.flatnonzero(~is_reached).tolist())
        reached = np.where(is_reached, np.abs(biases), self.unit)
        least = np.full(len(biases), 3) if self.ladder.frequency else self._reach() / reached + 2
        links, photons = _rounded(least, _GROWTH) | 1, self._first_photons(reached)
        self._check_work(biases[is_reached], (links * (2 * photons + 1))[is_reached])
        is_tried, spreads = np.zeros(len(biases), bool), np.zeros(len(biases), int)
        while waiting := [k for k in range(len(biases)) if k not in points]:
            is_trial = not is_tried[waiting].all()
            size = min(Size(int(links[k]), int(photons[k])) for k in waiting if is_tried[k] != is_trial)
            group = np.array([k for k in waiting if (links[k], photons[k]) == size and is_tried[k] != is_trial])
            if is_trial:
                integrals, spreads[group] = self._tried(biases[group], size)
                found = list[Point]()
            else:
                integrals, found = self._refined(biases[group], size)
            is_short = integrals[:, 1:] > _RIM_SHARE * self._allowed(integrals[:, :1])
            is_short &= [size.links < 4 * _MOST_LINKS, size.photons * self.ladder.ports < _MOST_AMPLITUDES]
            links[group] = np.where(is_short[:, 0], _rounded(links[group] + 1, _GROWTH) | 1, links[group])
            photons[group] = _rounded(photons[group] + is_short[:, 1], _MORE_PHOTONS)
            is_tried[group] = ~is_short.any(axis=1)
            on_step = group[self.is_on_step(biases[group], self.ladder.frequency, size, spreads[group])]
            new = {k: point._replace(spread=spreads[k]) for k, point in zip(group.tolist(), found) if is_tried[k]}
            failed = [*on_step.tolist(), *(k for k, point in new.items() if not self._is_good(point))]
            points |= new | dict.fromkeys(failed)
            tell(len(new.keys() - set(failed)))
        return [points[k] for k in range(len(biases))]

    def _check_work(self, biases: Float[np.ndarray, " biases"], solves: Int[np.ndarray, " biases"]) -> None:
        """Refuses a bias that would take hours in the band, with so many `solves` at each energy."""
        width, size = self.system.band.width, self.system.size
        work = _LEAST_ENERGIES * solves * float(size * width * (width + self.ladder.ports))
        if self.ladder.band is not None and work.max(initial=0) > _MOST_WORK:
            raise ValueError(
                f"biases: at {biases[work.argmax()]:g}, a center of {size // 2:,} orbitals would take hours. Raise the "
                "bias or the frequency, use a coarser lattice, or leave uniform stretches to the leads."
            )

    def _is_good(self, point: Point) -> bool:
        """Whether it keeps the promise of the tolerance. Beside a pole of a lead, rounding can keep it from that."""
        return bool(point.error <= self.unit * in_proportion(point.current / self.unit, self.tolerance))

    def _reach(self) -> float:
        """The energy that the flux is sure to reach."""
        nambu = self.system.nambu
        return self.unit * self._has_two_condensates + max(abs(mu) + 4 * warmth for mu, warmth in nambu.fillings)

    def _first_photons(self, biases: Float[np.ndarray, " biases"]) -> Int[np.ndarray, " biases"]:
        """As many as span that reach, the bias, and the swing of the tone."""
        frequency, angle = self.ladder.frequency, self.ladder.angle
        if not frequency:
            return np.zeros(len(biases), int)
        swing = np.abs(angle) @ np.abs(np.arange(len(angle)) - len(angle) // 2)
        return _rounded((self._reach() + np.abs(biases)) / frequency + 2 * swing + len(angle) + 1, _MORE_PHOTONS)

    def _allowed(self, currents: Any) -> Any:
        return self.unit * in_proportion(currents / self.unit, self.tolerance, FLOOR)

    def _in_batches(self, count: int, numbers: int) -> list[np.ndarray]:
        return np.array_split(np.arange(count), min(count, -(-count * numbers // _AT_ONCE)))

    def _tried(self, biases: Float[np.ndarray, " biases"], size: Size) -> tuple[Any, Int[np.ndarray, " biases"]]:
        """Rough integrals from a few energies, and the most photons that a Shapiro step of any weight can take.

        Such a step is the interference of one wave with itself, so many photons away. The amplitude for that is at most
        the convolution of two spreads over the photons, which the diagonals of K show.
        """
        ends, each, photons = self.ladder.end(biases, size), np.repeat(biases, len(_PILOTS)), 2 * size.photons + 1
        energies, densities, spreads = np.outer(ends, _PILOTS).ravel(), [], []
        for some in self._in_batches(len(energies), self.ladder.numbers(size)):
            flux = self.ladder.flux(energies[some], each[some], size)
            sizes = (
                np.abs(flux.through).reshape(-1, len(some), *(photons, self.ladder.ports // 2) * 2).max(axis=(0, 3, 5))
            )
            densities.append(flux.densities)
            spreads.append(np.array([sizes.diagonal(k, 1, 2).max(axis=1) for k in range(1 - photons, photons)]).T)
        integrals = np.vstack(densities).reshape(len(biases), len(_PILOTS), -1).mean(axis=1) * ends[:, None]
        spread = np.vstack(spreads).reshape(len(biases), len(_PILOTS), -1).max(axis=1)
        steps = self.unit * np.array([np.convolve(own, own[::-1])[2 * photons - 2 :] for own in spread])
        is_felt = steps > _STEP_SHARE * self._allowed(integrals[:, :1])
        return integrals, (is_felt * np.arange(steps.shape[1])).max(axis=1)

    def _refined(self, biases: Float[np.ndarray, " biases"], size: Size) -> tuple[AnyArray, list[Point]]:
        """The integrals and the plans at one size. Each round halves the worst panels of every bias that needs it."""
        ladder, count = self.ladder, len(biases)
        marks = ladder.marks(biases, size)
        ends = np.column_stack([0 * biases, np.maximum(marks, 0), ladder.first_cuts(biases), ladder.end(biases, size)])
        ends = np.sort(ends)
        rounding = 10 * ROUNDING * (ends + self.unit)
        # The ends of the range are no edges. A Majorana mode's pole lies there, and nodes beside it lose their digits.
        is_edge = (np.abs(ends[..., None] - marks[:, None]) <= rounding[..., None]).any(axis=-1)
        owners, low = np.nonzero(np.diff(ends) > rounding[:, 1:])
        panels = Panel(ends[owners, low], ends[owners, low + 1], is_edge[owners, low], is_edge[owners, low + 1])
        integrals, errors = np.zeros((0, 3)), np.zeros(0)
        most_splits = _MOST_SPLITS + 2 * np.bincount(owners, minlength=count)
        while len(errors) < len(owners):
            for some in self._in_batches(len(owners) - len(errors), self.order * ladder.numbers(size)):
                some = len(errors) + np.arange(len(some))
                new = ladder.assess(Panel(*(field[some] for field in panels)), biases[owners[some]], size, self.order)
                integrals, errors = np.vstack([integrals, new[0]]), np.append(errors, new[1])
            totals, sums = add_at(np.zeros((count, 3)), owners, integrals), np.bincount(owners, errors, count)
            allowed, counts = PANELS_SHARE * self._allowed(totals[:, 0]), np.bincount(owners, minlength=count)
            is_open = (sums > allowed) & (counts < _MOST_PANELS)
            is_split = (
                is_open[owners] & (errors > (allowed / (2 * counts))[owners]) & ~panels.is_sliver(self.order, self.unit)
            )
            is_split &= (np.bincount(owners, is_split, count) <= most_splits)[owners]
            halves = Panel(*(field[is_split] for field in panels)).halves(self.unit)
            panels = Panel(*(np.concatenate([field[~is_split], *own]) for field, *own in zip(panels, *halves)))
            owners = np.concatenate([owners[~is_split], *[owners[is_split]] * 2])
            integrals, errors = integrals[~is_split], errors[~is_split]
        is_cut, is_narrow = ~panels.low_is_edge & (panels.low > 0), panels.high - panels.low < mesh.NARROW * self.unit
        is_narrow &= ~(panels.low_is_edge | panels.high_is_edge)
        return totals, [
            Point(
                total[0],
                error + total[1:].sum() + NOT_SOUGHT * self.unit,
                size,
                panels.low[is_cut & (owners == k)],
                is_narrow[owners == k].any(),
            )
            for k, (total, error) in enumerate(zip(totals, sums))
        ]


def unless_identity(contact: AnyArray) -> AnyArray | None:
    """A contact as a `Ladder` holds it."""
    return None if not is_traced(contact) and np.array_equal(contact, np.eye(len(contact))) else contact


def _rounded(least: np.ndarray, ratio: float) -> Int[np.ndarray, "..."]:
    """The least whole numbers of a geometric series that are not below these. 0 stays 0."""
    series = np.unique(np.append(0, np.ceil(ratio ** np.arange(np.log(least.max(initial=0) + 1) / np.log(ratio) + 2))))
    return series[np.searchsorted(series, least)].astype(int)
