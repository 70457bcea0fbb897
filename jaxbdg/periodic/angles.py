"""The angles by which a drive turns the hoppings: a steady rotation, and a periodic rest."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg.drive.controls import Drive
from jaxbdg.periodic.lattice import SAME
from jaxbdg.pulses import tones


@dataclass(frozen=True, eq=False)
class Angles:
    """For each control, rate · t + offset + Σ amplitude · exp(-i frequency · t), over both signs of the frequency.

    That is the integral of a potential from t = 0, or a phase itself.
    """

    rates: Float[np.ndarray, " controls"]
    offsets: Float[np.ndarray, " controls"]
    frequencies: Float[np.ndarray, " tones"]
    amplitudes: Complex[np.ndarray, "tones controls"]

    @property
    def is_zero(self) -> bool:
        return not (self.rates.any() or self.offsets.any() or self.amplitudes.any())

    @property
    def swing(self) -> float:
        """The largest amplitude of the potentials that would turn them so."""
        return float((np.abs(self.frequencies) @ np.abs(self.amplitudes)).max(initial=0))


def drive_angles(drive: Drive, unit: float) -> Angles:
    count = len(drive.controls)
    rates, offsets = np.zeros((2, count))
    amplitudes: dict[float, np.ndarray] = defaultdict(lambda: np.zeros(count, complex))
    for k, (control, pulse) in enumerate(zip(drive.controls, drive.pulses)):
        for frequency, amplitude in tones(pulse, control.label):
            if abs(frequency) <= SAME * unit:
                (rates if control.is_potential else offsets)[k] += amplitude.real
            elif control.is_potential:
                amplitudes[frequency][k] += 1j * amplitude / frequency
                offsets[k] += (amplitude / frequency).imag
            else:
                amplitudes[frequency][k] += amplitude
    rates[np.abs(rates) <= SAME * unit] = 0
    felt = {frequency: own for frequency, own in amplitudes.items() if np.abs(own).max() > SAME}
    return Angles(rates, offsets, np.array(list(felt)), np.reshape(list(felt.values()), (len(felt), count)))
