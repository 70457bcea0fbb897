"""Thermal sums that look for no level, and their terms for a large center, from the Green's function in its band."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, dagger, namespace
from jaxbdg.drive.moments import Readout
from jaxbdg.stationary.band import Band
from jaxbdg.stationary.fermi_poles import poles_for
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.thermal import LOOSEST_SUM, frequencies

# In units of the energy scale. A level between these two sets the two sums apart, and a lower one counts as 0.
_FINEST, _ROUGH = 1e-8, 1e-6
# The accuracy of the Fermi function, in tolerances. A current feels it times the hopping, in units of the energy scale.
_OF_DENSITIES, _OF_CURRENTS = 1e-3, 0.1
_BEST_FIT, _BEST_SUM = 1e-11, 1e-15  # accuracies beyond which only rounding is left


def checked_rule(
    system: OpenSystem, tolerance: float
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "2 n"], float]:
    """A thermal sum for a system whose levels are not known: its frequencies, two sets of weights, and its accuracy.

    The second set takes the terms of the lowest frequencies to be all alike, as they are unless a level lies that low.
    """
    unit, share = system.nambu.unit, min(_OF_DENSITIES, _OF_CURRENTS * system.nambu.unit / system.reach)
    accuracy = max(share * min(tolerance, LOOSEST_SUM), _BEST_SUM)
    rule = poles_for if system.is_sparse and accuracy > _BEST_FIT else frequencies
    heights, weights = rule(system, _FINEST * unit, accuracy)
    is_low = heights < _ROUGH * unit
    rough = np.where(is_low, 0, weights)
    rough[np.where(is_low, np.inf, heights).argmin()] += weights[is_low].sum()
    return heights, np.array([weights, rough]), accuracy * system.reach / unit


class BandMoments(eqx.Module):
    """Finds the moments that a `Readout` needs of 𝒢(z) + 𝒢(z)†, whose amplitudes are (center, contacts, fields).

    A moment lies in the band, or among the touched orbitals, the contacts and the fields of one lead. If all are of the
    second kind, as for currents, a solve is quicker than the whole band.
    """

    band: Band
    contacts: Complex[AnyArray, "M a"]
    places: Int[AnyArray, "2 2 pairs"]  # of each moment and its transpose, and those of its partner, among all values
    signs: AnyArray
    among_touched: Int[AnyArray, "a a"] | None  # where those entries of G are in the band, if it is needed

    @classmethod
    def of(cls, system: OpenSystem, readout: Readout) -> "BandMoments":
        """The system must have its leads' end states in their self-energies."""
        touched, ports = system.touched, 2 * len(system.contacts)
        near = np.full(system.center + ports, -1)
        near[np.append(touched, system.center + np.arange(ports))] = np.arange(len(touched) + ports)
        ends = np.array([[readout.left, readout.right], [readout.right, readout.left]]).swapaxes(0, 1)
        is_far: Bool[np.ndarray, "2 2 pairs"] = (near[ends] < 0).any(axis=0)
        band = system.band_with([tuple(ends[:, is_far])])
        places = near[ends[0]] * (len(touched) + ports) + near[ends[1]]
        places[is_far] = (len(touched) + ports) ** 2 + band.index(*ends[:, is_far])
        among_touched = band.index(*np.meshgrid(touched, touched, indexing="ij")) if is_far.any() else None
        return cls(band, system.contacts[:, touched], places, readout.signs, among_touched)

    def __call__(self, z: AnyArray, sigma: Complex[AnyArray, "M M"]) -> Complex[AnyArray, " pairs"]:
        """What `Readout.of_gram` would give for that whole matrix."""
        xp, contacts, count = namespace(self, z, sigma), self.contacts, len(self.band.touched)
        embedded = dagger(contacts) @ sigma @ contacts
        if self.among_touched is None:
            in_band, (green,) = xp.zeros(0), self.band.on_touched(xp.asarray(z)[None], embedded[None], np.eye(count))
        else:
            in_band = self.band.inverse(z, embedded)
            green = in_band[self.among_touched]
        outward = xp.vstack([np.eye(count), contacts, sigma @ contacts])
        inward = xp.hstack([np.eye(count), dagger(contacts), dagger(contacts) @ sigma])
        near = outward @ green @ inward + xp.pad(sigma, [(count + len(sigma), 0)] * 2)
        values, transposed = xp.concatenate([near.ravel(), in_band])[self.places]
        moments = values + transposed.conj()
        return (moments[0] - self.signs * moments[1]) / 2
