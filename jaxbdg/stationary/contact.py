"""A point contact at rest, in closed form.

With sin a = z / Δ for each lead, where z includes its broadening,

    det(-H - Σ) ∝ (1 / D - 1) cos a_L cos a_R + cos²(φ / 2) - sin²((a_L + a_R) / 2).

Its zeros are the levels, and the derivative of its logarithm with respect to the phase gives the current.
"""

from typing import Any, cast

import numpy as np
import scipy
from jaxtyping import Float, Inexact

from jaxbdg._util import checks
from jaxbdg._util.arrays import dagger, namespace
from jaxbdg.leads import surface
from jaxbdg.stationary.open_system import OpenSystem, polarisation
from jaxbdg.stationary.thermal import frequencies
from jaxbdg.system.junction import dot_transmission
from jaxbdg.system.nambu import Nambu, WideLead

_FINEST = 1e-13  # of the gap: a lower level counts as 0, and one that is nearer to the edge as absent
_RESOLVED = 1e-10  # of the gap: rounding at its edges leaves less than this in an integral over real energies
_STEP = 1e-30  # of the gap, for a derivative from the imaginary part
_AT_PI = 10 * _FINEST  # a smaller cos(φ / 2) is the rounding of a phase of π
_EXACT = 1e-16  # of the gap: the root finder goes on until rounding stops it


def wide_band_density(level: Any, gamma: Any) -> Any:
    """The density of both spins on a level whose whole rate `gamma` is far above all gaps. Both may be traced."""
    return 2 / np.pi * namespace(level, gamma).arctan2(gamma / 2, level)


class IdealContact:
    """The closed forms of a junction whose `is_point_contact` holds."""

    def __init__(self, nambu: Nambu) -> None:
        self.nambu, self.leads = nambu, cast(tuple[WideLead, WideLead], nambu.leads)
        left, right = self.leads
        self.level = float(nambu.hamiltonian[0, 0].real)
        self.transmission = dot_transmission(self.level, left.gamma, right.gamma)
        self.gap = min(left.gap, right.gap)
        half = np.angle(left.pairing[0, 1] * right.pairing[0, 1].conj()) / 2
        self._cosine = np.cos(half) * (np.cos(half) > _AT_PI)
        self._slope = -self._cosine * np.sin(half)  # of the determinant, with respect to the phase

    @property
    def density(self) -> float:
        """The density of a level in an infinitely wide band, which no bias or pairing can change."""
        return float(wide_band_density(self.level, sum(lead.gamma for lead in self.leads)))

    def _determinant(self, z: np.ndarray | complex) -> Inexact[np.ndarray, "..."]:
        """The determinant above, at any energies."""
        left, right = (np.arcsin((z + 1j * lead.dynes) / lead.gap) for lead in self.leads)
        reflected = (1 / self.transmission - 1) * np.cos(left) * np.cos(right)
        return reflected + self._cosine**2 - np.sin((left + right) / 2) ** 2

    @property
    def levels(self) -> Float[np.ndarray, " levels"]:
        """The energies of its bound states: one pair, or none. The determinant falls from E = 0 to the gap's edge."""
        edge = self.gap * (1 - _FINEST)
        if not edge or self.nambu.is_broadened or self._determinant(edge).real >= 0:
            return np.zeros(0)
        energy = scipy.optimize.brentq(lambda z: self._determinant(z).real, 0, edge, xtol=_EXACT * edge)
        return np.array([0.0 - energy, energy])

    def supercurrent(self, accuracy: float) -> float:
        """The current 4 T Σ_n ∂ ln det(iω_n) / ∂φ from the first lead, if one Fermi function fills all states."""
        if not self.gap or not self._slope:
            return 0.0
        heights, weights = frequencies(OpenSystem(self.nambu), _FINEST * self.gap, accuracy)
        return float(4 * self._slope * weights @ (1 / self._determinant(1j * heights).real))

    def filling_current(self, accuracy: float) -> float:
        """What the leads' own `mu` and temperatures add to the current from the first lead.

        Lead a sends in the fields <y y†> = δf_a Γ_a / 2π beyond the junction's Fermi function, where Γ = i (Σ - Σ†).
        With G = 1 / (-H - Σ_L - Σ_R), they carry ∫ dE 2 Im tr τ_z (Σ_L G Σ_a <y y†>_a + <y y†>_L) G†. The integrand is
        even in E, and has its square roots, steps and narrow peaks at the ends of the intervals of the quadrature.
        """
        nambu = self.nambu
        if nambu.is_thermal:
            return 0.0
        peaks = IdealContact(nambu.without_dynes()).levels
        marks = np.abs([0, *peaks, *(lead.gap for lead in self.leads), *(filling.mu for filling in nambu.fillings)])
        hottest = max(nambu.temperature, *(filling.temperature for filling in nambu.fillings))
        cuts = np.unique(np.append(marks, marks.max() - hottest * np.log(_FINEST)))
        allowed = max(accuracy, _FINEST) * nambu.unit
        lows, highs = cuts[:-1] + _FINEST * nambu.unit, cuts[1:] - _FINEST * nambu.unit  # Σ is infinite on an edge
        lows, highs = lows[lows < highs], highs[lows < highs]
        quadrature = scipy.integrate.tanhsinh(self._filling_density, lows, highs, atol=allowed, minlevel=4)
        if not quadrature.error.sum() <= max(_RESOLVED * nambu.unit, len(cuts) * allowed):
            checks.warn(
                f"The current of the point contact may be off by {2 * quadrature.error.sum():.0e}, because a resonance "
                "is too narrow to be integrated. Give the leads a larger dynes, or none."
            )
        return float(2 * quadrature.integral.sum())

    def _filling_density(self, energies: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """The integrand of `filling_current`, at energies of any shape."""
        nambu, flat, charge = self.nambu, energies.ravel(), np.array([1.0, -1.0])
        sigmas = [surface.self_energy(lead, flat + 1j * lead.dynes) for lead in self.leads]
        thermal, fields = polarisation(flat[:, None], nambu.temperature), []
        for lead, sigma, (mu, temperature) in zip(self.leads, sigmas, nambu.fillings):
            excess = (polarisation(flat[:, None] - mu * charge, temperature) - thermal) / 2  # of electrons and holes
            is_open = (flat[:, None] > lead.gap) | bool(lead.dynes)  # rounding must not feed a bound state
            fields.append((excess * is_open)[:, :, None] * 1j * (sigma - dagger(sigma)) / (2 * np.pi))
        green = np.linalg.inv(-nambu.hamiltonian - sigmas[0] - sigmas[1])
        flows = (sigmas[0] @ green @ (fields[0] + fields[1]) + fields[0]) @ dagger(green)
        return 2 * np.einsum("kaa,a->k", flows, charge).imag.reshape(energies.shape)

    def level_current(self, energy: float) -> float:
        """What the level of this negative energy carries if it is full, and its partner empty: -2 dE/dφ."""
        if not energy:  # the limit that takes the larger current
            return float(2 / sum(1 / lead.gap for lead in self.leads))
        step = _STEP * self.gap
        return float(2 * self._slope * step / self._determinant(energy + 1j * step).imag)
