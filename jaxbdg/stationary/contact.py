"""A point contact at rest, in closed form.

With sin a = z / Δ for each lead, where z includes its broadening,

    det(-H - Σ) ∝ (1 / D - 1) cos a_L cos a_R + cos²(φ / 2) - sin²((a_L + a_R) / 2).

Its zeros are the levels, and the derivative of its logarithm with respect to the phase gives the current.
"""

from typing import cast

import numpy as np
import scipy
from jaxtyping import Float

from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.thermal import frequencies
from jaxbdg.system.nambu import Nambu, WideLead

_FINEST = 1e-13  # of the gap: a lower level counts as 0, and one that is nearer to the edge as absent
_STEP = 1e-30  # of the gap, for a derivative from the imaginary part


class IdealContact:
    def __init__(self, nambu: Nambu) -> None:
        self.nambu, self.leads = nambu, cast(tuple[WideLead, WideLead], nambu.leads)
        left, right = self.leads
        self.transmission = float(1 / (1 + (nambu.hamiltonian[0, 0].real / left.gamma) ** 2))
        self.gap = min(left.gap, right.gap)
        half = np.angle(left.pairing[0, 1] * right.pairing[0, 1].conj()) / 2
        self._cosine = np.cos(half) * (np.cos(half) > 10 * _FINEST)
        self._slope = -self._cosine * np.sin(half)  # of the determinant, with respect to the phase

    @property
    def density(self) -> float:
        """That of a level in an infinitely wide band, which no bias or pairing can change."""
        return float(2 / np.pi * np.arcsin(np.sqrt(self.transmission)))

    def _determinant(self, z: np.ndarray | complex) -> np.ndarray:
        left, right = (np.arcsin((z + 1j * lead.dynes) / lead.gap) for lead in self.leads)
        reflected = (1 / self.transmission - 1) * np.cos(left) * np.cos(right)
        return reflected + self._cosine**2 - np.sin((left + right) / 2) ** 2

    @property
    def levels(self) -> Float[np.ndarray, " levels"]:
        """One pair or none. The determinant falls from 0 to the edge of the gap."""
        edge = self.gap * (1 - _FINEST)
        if not edge or self.nambu.is_broadened or self._determinant(edge).real >= 0:
            return np.zeros(0)
        energy = scipy.optimize.brentq(lambda one: self._determinant(one).real, 0, edge, xtol=1e-16 * edge)
        return np.array([0.0 - energy, energy])

    def supercurrent(self, accuracy: float) -> float:
        """From the first lead."""
        if not self.gap or not self._slope:
            return 0.0
        heights, weights = frequencies(OpenSystem(self.nambu), _FINEST * self.gap, accuracy)
        return float(4 * self._slope * weights @ (1 / self._determinant(1j * heights).real))

    def level_current(self, energy: float) -> float:
        """What the level of this negative energy carries if it is full, and its partner empty: -2 dE/dφ."""
        if not energy:  # the limit that takes the larger current
            return float(2 / sum(1 / lead.gap for lead in self.leads))
        step = _STEP * self.gap
        return float(2 * self._slope * step / self._determinant(energy + 1j * step).imag)
