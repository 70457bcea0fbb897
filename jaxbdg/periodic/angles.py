"""A periodic drive as sums of tones, and the angles by which those turn the hoppings."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, constant, is_traced, known_value, namespace, to_host
from jaxbdg.drive.controls import Control, Drive
from jaxbdg.periodic.lattice import SAME
from jaxbdg.pulses import Pulse, describe, tones

MOST_HARMONICS = 32  # of a pulse that is sampled. Each widens the band of every solve.
_SAMPLES, _DENSER = 512, 64  # in a period, and the factor on those in the first, where a short pulse must show
_FAINTEST = 1e-2  # of the tolerance: a harmonic of a sampled pulse that is smaller beside its largest is dropped
_LATER = 1, 8, 1001  # periods after which a sampled pulse must be the same


class Angles(NamedTuple):
    """For each control, rate · t + offset + Σ amplitude · exp(-i frequency · t).

    That is the integral of a potential from t = 0. For any other control it is the pulse itself, and the rate is 0.
    """

    rates: Float[AnyArray, " controls"]
    offsets: Complex[AnyArray, " controls"]
    frequencies: Float[AnyArray, " tones"]
    amplitudes: Complex[AnyArray, "tones controls"]


class Tones(eqx.Module):
    """Each pulse of a drive as Σ amplitude · exp(-i frequency · t). The terms of all pulses form one list."""

    frequencies: Float[AnyArray, " terms"]
    amplitudes: Complex[AnyArray, " terms"]
    beyond: Float[AnyArray, ""]  # what sampled pulses have outside these terms, beside their largest
    controls: tuple[Control, ...] = eqx.field(static=True)
    owners: tuple[int, ...] = eqx.field(static=True)  # the control of each term
    varies: tuple[tuple[bool, bool], ...] = eqx.field(static=True)  # whether its frequency and its amplitude are traced
    unit: float = eqx.field(static=True)
    floors: tuple[float, ...] = eqx.field(static=True)  # the share of its pulse below which it is dropped

    @classmethod
    def of(cls, drive: Drive, unit: float, period: Any = None, tolerance: float = 0.0) -> "Tones":
        """Pulses that are not made of numbers and sines are sampled over the `period`, or are refused without one."""
        terms, beyond = [], [0.0]
        for owner, (control, pulse) in enumerate(zip(drive.controls, drive.pulses)):
            own, floor = tones(pulse, control.label, real=control.kind != "pairing"), 0.0
            if own is None:
                floor = _FAINTEST * tolerance
                own, rest = _sampled(pulse, control, period, tolerance)
                beyond.append(rest)
            terms += [(frequency, amplitude, owner, floor) for frequency, amplitude in own]
        frequencies, amplitudes, owners, floors = zip(*terms) if terms else ((),) * 4
        varies = tuple((is_traced(frequency), is_traced(amplitude)) for frequency, amplitude, *_ in terms)
        arrays = to_host(frequencies) * 1.0, to_host(amplitudes) + 0j, to_host(beyond).max()
        return cls(*arrays, drive.controls, owners, varies, unit, floors)

    def untraced(self, may_vary: bool = False) -> "Tones":
        """The same with plain numbers, for a plan. If they `may_vary`, all amplitudes count as traced."""
        names = "frequencies", "amplitudes", "beyond"
        plain: dict[str, Any] = {name: checks.plain_value("The drive", getattr(self, name)) for name in names}
        return replace(self, **plain, varies=tuple((first, second or may_vary) for first, second in self.varies))

    @property
    def is_at_rest(self) -> bool:
        """Whether these plain terms do nothing, and none of them is traced."""
        angles = self.angles(self)
        return not (angles.rates.any() or angles.offsets.any() or angles.frequencies.size or self.is_traced.any())

    @property
    def is_constant(self) -> Bool[np.ndarray, " terms"]:
        """Which of these plain terms have no frequency."""
        return np.abs(self.frequencies) <= SAME * self.unit

    @property
    def is_felt(self) -> Bool[np.ndarray, " terms"]:
        """Which of these plain terms are tones that act. One that is 0 still has a derivative, if it is traced."""
        is_alike = np.equal.outer(self.owners, self.owners)
        sizes = np.abs((is_alike & np.equal.outer(self.frequencies, self.frequencies)) @ self.amplitudes)
        floors = np.multiply(self.floors, (is_alike * sizes).max(axis=1, initial=0))
        is_potential = np.array([self.controls[owner].is_potential for owner in self.owners], bool)
        rounding = SAME * np.where(is_potential, np.abs(self.frequencies), 1)
        return ~self.is_constant & ((sizes > np.maximum(floors, rounding)) | self.is_traced[:, 1])

    @property
    def is_traced(self) -> Bool[np.ndarray, "terms 2"]:
        """`varies` as an array."""
        return np.array(self.varies, bool).reshape(-1, 2)

    def angles(self, planned: "Tones") -> Angles:
        """The angles of these terms, of which those of the `planned` drive tell which are constants and which tones."""
        xp, is_felt = namespace(self), planned.is_felt
        is_potential = np.array([control.is_potential for control in self.controls], bool)
        by_control = self.amplitudes[:, None] * np.equal.outer(self.owners, range(len(self.controls)))
        constants, frequencies = by_control[planned.is_constant].sum(axis=0), self.frequencies[is_felt]
        amplitudes = by_control[is_felt] * xp.where(is_potential, 1j / frequencies[:, None], 1)
        rates = constants.real * is_potential
        if self is planned:
            rates = rates * (abs(rates) > SAME * self.unit)
        return Angles(rates, xp.where(is_potential, -amplitudes.sum(axis=0), constants), frequencies, amplitudes)

    def mismatch(self, planned: "Tones") -> Float[AnyArray, ""]:
        """The size of what `angles` leaves out of these terms: a tone that the plan lacks, or a constant that turns."""
        xp, own = namespace(self), constant(self)
        sizes = abs(own.amplitudes) / abs(own.amplitudes).max(initial=np.finfo(float).tiny)
        dropped = (sizes * ~(planned.is_felt | planned.is_constant)).max(initial=0)
        turns = (abs(own.frequencies) > SAME * self.unit) & planned.is_constant
        return xp.maximum(dropped, own.beyond) + turns.any()

    def check_same_kind(self, planned: "Tones") -> None:
        """Refuses a drive that a plan for another cannot serve."""
        if (self.controls, self.owners) != (planned.controls, planned.owners):
            labels = [sorted({control.label for control in each.controls}) for each in (self, planned)]
            raise ValueError(
                f"The drive must have the form of the prepared one, with as many numbers and sines on the same "
                f"places. It acts on {labels[0]}, and that one on {labels[1]}. Prepare it anew."
            )


def sample_times(period: Any) -> Float[AnyArray, " samples"]:
    """The ascending times at which a pulse with this period is asked: throughout the first, and in some later ones."""
    turns = (np.arange(_SAMPLES * _DENSER) + 0.5) / (_SAMPLES * _DENSER)
    return period * np.append(turns, np.add.outer(_LATER, turns[::_DENSER]))


def _sampled(pulse: Pulse, control: Control, period: Any, tolerance: float) -> tuple[list[tuple[Any, Any]], Any]:
    """The Fourier series of a pulse with this period, and the largest harmonic beyond it, beside its own largest."""
    if period is None:
        raise checks.NoSteadyState(
            f"{control.label} holds {describe(pulse):.80}, which is not known to be periodic from t = 0 on. A steady "
            "state takes numbers and pulses.Sine, with their sums and products, and any smooth pulse whose period is "
            "given. For other pulses, use simulate."
        )
    values, count = to_host(pulse(sample_times(period))), _SAMPLES * _DENSER
    first, later, orders = values[:count], values[count:].reshape(len(_LATER), -1), np.fft.fftfreq(count, 1 / count)
    harmonics = namespace(values).fft.ifft(first) * np.exp(1j * np.pi * orders / count)
    sizes, is_kept = abs(constant(harmonics)), np.abs(orders) <= MOST_HARMONICS
    largest = sizes.max() + np.finfo(float).tiny
    beyond, drift = sizes[~is_kept].max() / largest, abs(constant(later - first[::_DENSER])).max() / largest
    if (known := known_value(values)) is not None:
        checks.numbers(control.label, known, real=control.kind != "pairing")
        if drift > max(tolerance, 1e-8):  # late times lose some digits
            raise checks.NoSteadyState(
                f"{control.label} does not repeat after the period. Correct it, or use simulate."
            )
        if beyond > tolerance:
            raise checks.NoSteadyState(
                f"{control.label} has harmonics of {beyond:.0e} of its size beyond the {MOST_HARMONICS}nd, which is "
                "the last that is kept. Round its corners, or give its first harmonics as a sum of pulses.Sine."
            )
    kept = np.arange(-MOST_HARMONICS, MOST_HARMONICS + 1)
    terms = [(2 * np.pi / period * order if order else 0.0, own) for order, own in zip(kept, harmonics[kept])]
    return terms, beyond + drift * (drift > 1e-8)
