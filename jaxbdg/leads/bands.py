"""The bands of a lead, and the energies at which they begin and end."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxbdg._util.arrays import dagger, distinct
from jaxbdg.leads.sectors import hole_image, identity, once_per_cell
from jaxbdg.leads.surface import energy_range, is_simple_chain
from jaxbdg.system.nambu import PeriodicLead, WideLead


@dataclass(frozen=True)
class Spectrum:
    bands: Float[np.ndarray, "bands 2"]  # ranges that hold propagating waves; they may overlap
    edges: Float[np.ndarray, " edges"]  # where a wave stands still, and the self-energy has a square root
    flat: Float[np.ndarray, " flat"]
    has_tails: bool = False  # which Dynes broadening gives the bands, out to all energies

    def holds(self, energies: np.ndarray) -> np.ndarray:
        inside = (self.bands[:, 0] < energies[:, None]) & (energies[:, None] < self.bands[:, 1])
        return (inside.sum(axis=1) > 0) | self.has_tails

    def __neg__(self) -> "Spectrum":
        return Spectrum(-self.bands[:, ::-1], -self.edges[::-1], -self.flat[::-1])


def band_energies(lead: PeriodicLead, momenta: np.ndarray) -> np.ndarray:
    forward = lead.hopping * np.exp(1j * momenta)[:, None, None]
    return np.linalg.eigvalsh(lead.onsite + forward + dagger(forward))


def spectrum(lead: PeriodicLead | WideLead) -> Spectrum:
    """Of one sector."""
    if isinstance(lead, WideLead):
        bands = np.array([[lead.gap, np.inf]] if lead.gap else [[-np.inf, np.inf]])
        return _mirrored(bands if lead.gamma else np.zeros((0, 2)), np.array([lead.gap] if lead.gap else []), 0.0)
    if is_simple_chain(lead):
        level, gap, width = lead.onsite[0, 0].real, abs(lead.onsite[0, -1]), 2 * abs(lead.hopping[0, 0])
        edges = np.array([level - width, level + width])
        if len(lead.onsite) == 1:
            return Spectrum(edges[None], edges, edges[:0])
        if not gap:
            return _mirrored(edges[None], edges, 0.0)
        edges = np.hypot([max(abs(level) - width, 0), abs(level) - width, abs(level) + width], gap)
        return _mirrored(edges[None, ::2], edges, 0.0)
    # A lead has the bands of its mirror image, and the opposite ones of its holes. One search serves all four.
    images = [
        replace(one, hopping=way) for one in (lead, hole_image(lead)) for way in (one.hopping, one.hopping.T.conj())
    ]
    first = min(range(4), key=lambda k: identity(images[k]))
    return _searched_spectrum(images[first]) if first < 2 else -_searched_spectrum(images[first])


def joint_spectrum(lead: PeriodicLead | WideLead, parts: list[Spectrum]) -> Spectrum:
    """Of a whole lead, from those of its sectors. It is exactly the same for both signs of the energy."""
    if isinstance(lead, WideLead):
        return replace(parts[0], has_tails=bool(lead.dynes))
    size = energy_range(lead)
    bands, edges, flat = map(np.concatenate, zip(*((one.bands, one.edges, one.flat) for one in parts)))
    touching = flat[(np.abs(flat[:, None] - edges) < 1e-8 * size).any(axis=1)]
    if touching.size:
        raise ValueError(
            f"Lead {lead.name!r} has a flat band that touches a band edge, at {abs(touching[0]):g} from mu. That is "
            "not supported: give the flat band a small width, or shift it with an on-site energy."
        )
    return replace(_mirrored(bands, edges, 1e-13 * size), flat=distinct(flat, 1e-12 * size), has_tails=bool(lead.dynes))


def _mirrored(bands: np.ndarray, edges: np.ndarray, resolution: float) -> Spectrum:
    sizes = distinct(np.where(np.abs(edges) <= resolution, 0, np.abs(edges)), resolution)
    return Spectrum(np.vstack([bands, -bands[:, ::-1]]), np.unique(np.concatenate([-sizes, sizes])), np.zeros(0))


@once_per_cell
def _searched_spectrum(lead: PeriodicLead) -> Spectrum:
    size = energy_range(lead)
    momenta, energies = _resolved_bands(lead)
    probes = band_energies(lead, np.array([0.37, 1.19, 2.53, -1.71, -0.83]))
    is_flat = (np.abs(probes[0, :, None, None] - probes[1:]).min(axis=2) < 1e-12 * size).all(axis=1)
    flat = distinct(probes[0, is_flat], 1e-12 * size)
    for energy in probes[0, is_flat]:
        nearest = np.abs(energies - energy).argmin(axis=1)
        energies = energies[np.arange(energies.shape[1]) != nearest[:, None]].reshape(len(momenta), -1)
    if not energies.size:
        return Spectrum(np.zeros((0, 2)), np.zeros(0), flat)
    extrema, band, smooth = _extrema(lead, momenta, energies, probes[0, is_flat])
    bands = np.array([[extrema[band == k].min(), extrema[band == k].max()] for k in range(energies.shape[1])])
    # Bands that cross meet in a kink, which is no edge. The ranges on either side of it have to overlap.
    at_kink = np.isin(bands, extrema[~smooth]) & ~np.isin(bands, extrema[smooth])
    return Spectrum(bands + at_kink * [-1e-9 * size, 1e-9 * size], distinct(extrema[smooth], 1e-13 * size), flat)


def _resolved_bands(lead: PeriodicLead) -> tuple[np.ndarray, np.ndarray]:
    """The bands on a grid over one period that is refined wherever they bend."""
    speed = 2 * np.linalg.norm(lead.hopping, 2)
    momenta = np.linspace(0, 2 * np.pi, 257) + 0.01
    energies = band_energies(lead, momenta)
    unsure = np.arange(len(momenta) - 1)
    for _ in range(20):
        middle = (momenta[unsure] + momenta[unsure + 1]) / 2
        found = band_energies(lead, middle)
        bend = np.abs(found - (energies[unsure] + energies[unsure + 1]) / 2).max(axis=1, initial=0)
        bent = bend > 0.005 * speed * (middle - momenta[unsure]) + 1e-14 * energy_range(lead)
        places = (unsure + 1 + np.arange(len(unsure)))[bent]
        momenta, energies = np.insert(momenta, unsure + 1, middle), np.insert(energies, unsure + 1, found, axis=0)
        unsure = np.sort(np.concatenate([places - 1, places]))
    return momenta[:-1], energies[:-1]


def _extrema(
    lead: PeriodicLead, momenta: np.ndarray, energies: np.ndarray, flat: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The local extrema of the sorted dispersive bands, their band, and whether the band is smooth there."""
    rise, fall = energies - np.roll(energies, 1, axis=0), energies - np.roll(energies, -1, axis=0)
    at, band = np.nonzero((rise * fall > 0) | ((rise != 0) & (fall == 0)))
    sign = -np.sign(rise[at, band])

    def height(k: np.ndarray) -> np.ndarray:
        found = band_energies(lead, k)
        for energy in flat:
            found[np.arange(len(k)), np.abs(found - energy).argmin(axis=1)] = np.inf
        return sign * np.sort(found, axis=1)[np.arange(len(k)), band]

    wrapped = np.concatenate([momenta[-1:] - 2 * np.pi, momenta, momenta[:1] + 2 * np.pi])
    low, high = wrapped[at], wrapped[at + 2]
    for _ in range(60):
        left, right = 0.55 * low + 0.45 * high, 0.45 * low + 0.55 * high
        falls = height(left) > height(right)
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    least = height(low)
    near, far = (height(low - step) + height(low + step) - 2 * least for step in (1e-7, 4e-7))
    smooth = (far > 8 * near) | (far < 1e-11 * energy_range(lead))
    return sign * least, band, smooth
