"""The bands of a lead, and the energies at which they begin and end.

They are the eigenvalues of H(k) = onsite + hopping exp(ik) + h.c. At each of their smooth extrema a wave stands still,
and the self-energy has a square root. Every quadrature and every fit breaks there.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from jaxbdg._util.arrays import dagger, distinct
from jaxbdg.leads.sectors import hole_image, identity, once_per_cell
from jaxbdg.leads.surface import energy_range, is_simple_chain
from jaxbdg.system.nambu import PeriodicLead, WideLead

# In units of a lead's energy range. Each lies some digits above the rounding of what it compares.
_ROUNDING = 1e-14  # of an eigenvalue
_SAME_EDGE, SAME_FLAT = 1e-13, 1e-12  # closer edges are one, and so are closer flat bands
_UNMEASURABLE = 1e-11  # a band that rises less beside an extremum has no kink there
_OVERLAP = 1e-9  # of the ranges of two bands that meet in a kink
_TOUCHING = 1e-8  # a flat band that is closer to an edge is refused
# The search for extrema. Coarser values could miss a shallow one.
_GENERIC_MOMENTA = np.array([0.37, 1.19, 2.53, -1.71, -0.83])  # at which only a flat band has one energy
_FIRST_MOMENTA, _OFF_SYMMETRY = 256, 0.01  # on the first grid, and its offset from 0 and π, where bands often cross
_BENT, _HALVINGS = 0.005, 20  # the change of slope, over the largest, at which an interval is halved, and how often
_KEPT, _CUT, _SEARCHES = 0.55, 0.45, 60  # of the bracket in each round, and the rounds that shrink it to rounding
_ASIDE, _PARABOLIC = (1e-7, 4e-7), 8  # two distances in k. Between them a parabola rises 16 times, and a kink 4.


@dataclass(frozen=True)
class Spectrum:
    """Where a lead has states."""

    bands: Float[np.ndarray, "bands 2"]  # ranges that hold propagating waves; they may overlap
    edges: Float[np.ndarray, " edges"]  # where a wave stands still, and the self-energy has a square root
    flat: Float[np.ndarray, " flat"]
    has_tails: bool = False  # which Dynes broadening gives the bands, out to all energies

    def holds(self, energies: Float[np.ndarray, " k"]) -> Bool[np.ndarray, " k"]:
        """Whether each of these energies lies in the continuum."""
        inside = (self.bands[:, 0] < energies[:, None]) & (energies[:, None] < self.bands[:, 1])
        return (inside.sum(axis=1) > 0) | self.has_tails

    def __neg__(self) -> "Spectrum":
        return Spectrum(-self.bands[:, ::-1], -self.edges[::-1], -self.flat[::-1])


def band_energies(lead: PeriodicLead, momenta: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k bands"]:
    """The ascending eigenvalues of H(k) at each momentum."""
    forward = lead.hopping * np.exp(1j * momenta)[:, None, None]
    return np.linalg.eigvalsh(lead.onsite + forward + dagger(forward))


def spectrum(lead: PeriodicLead | WideLead) -> Spectrum:
    """The spectrum of one sector of a lead. Wide bands and simple chains have closed forms."""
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
        replace(image, hopping=way)
        for image in (lead, hole_image(lead))
        for way in (image.hopping, image.hopping.T.conj())
    ]
    first = min(range(4), key=lambda k: identity(images[k]))
    return _searched_spectrum(images[first]) if first < 2 else -_searched_spectrum(images[first])


def joint_spectrum(lead: PeriodicLead | WideLead, spectra: list[Spectrum]) -> Spectrum:
    """The spectrum of a whole lead, from those of its sectors. It is exactly the same for both signs of the energy."""
    if isinstance(lead, WideLead):
        return replace(spectra[0], has_tails=bool(lead.dynes))
    size = energy_range(lead)
    bands, edges, flat = map(np.concatenate, zip(*((sector.bands, sector.edges, sector.flat) for sector in spectra)))
    touching = flat[(np.abs(flat[:, None] - edges) < _TOUCHING * size).any(axis=1)]
    if touching.size:
        raise ValueError(
            f"Lead {lead.name!r} has a flat band that touches a band edge, at {abs(touching[0]):g} from mu. That is "
            "not supported: give the flat band a small width, or shift it with an on-site energy."
        )
    return replace(
        _mirrored(bands, edges, _SAME_EDGE * size), flat=distinct(flat, SAME_FLAT * size), has_tails=bool(lead.dynes)
    )


def _mirrored(bands: Float[np.ndarray, "bands 2"], edges: Float[np.ndarray, " edges"], resolution: float) -> Spectrum:
    """The spectrum with these bands and their mirror images. Edges within `resolution` of each other are one."""
    sizes = distinct(np.where(np.abs(edges) <= resolution, 0, np.abs(edges)), resolution)
    return Spectrum(np.vstack([bands, -bands[:, ::-1]]), np.unique(np.concatenate([-sizes, sizes])), np.zeros(0))


@once_per_cell
def _searched_spectrum(lead: PeriodicLead) -> Spectrum:
    """The spectrum of any cell, from the extrema of its bands. A band is flat if it is the same at a few momenta."""
    size = energy_range(lead)
    momenta, energies = _resolved_bands(lead)
    probes = band_energies(lead, _GENERIC_MOMENTA)
    is_flat = (np.abs(probes[0, :, None, None] - probes[1:]).min(axis=2) < SAME_FLAT * size).all(axis=1)
    flat = distinct(probes[0, is_flat], SAME_FLAT * size)
    for energy in probes[0, is_flat]:
        nearest = np.abs(energies - energy).argmin(axis=1)
        energies = energies[np.arange(energies.shape[1]) != nearest[:, None]].reshape(len(momenta), -1)
    if not energies.size:
        return Spectrum(np.zeros((0, 2)), np.zeros(0), flat)
    extrema, band, smooth = _extrema(lead, momenta, energies, probes[0, is_flat])
    bands = np.array([[extrema[band == k].min(), extrema[band == k].max()] for k in range(energies.shape[1])])
    # Bands that cross meet in a kink, which is no edge. The ranges on either side of it have to overlap.
    at_kink = np.isin(bands, extrema[~smooth]) & ~np.isin(bands, extrema[smooth])
    return Spectrum(
        bands + at_kink * [-_OVERLAP * size, _OVERLAP * size], distinct(extrema[smooth], _SAME_EDGE * size), flat
    )


def _resolved_bands(lead: PeriodicLead) -> tuple[np.ndarray, np.ndarray]:
    """Momenta over one period, and the bands on them. The grid is refined wherever they bend."""
    speed = 2 * np.linalg.norm(lead.hopping, 2)
    momenta = np.linspace(0, 2 * np.pi, _FIRST_MOMENTA + 1) + _OFF_SYMMETRY
    energies = band_energies(lead, momenta)
    unsure = np.arange(len(momenta) - 1)
    for _ in range(_HALVINGS):
        middle = (momenta[unsure] + momenta[unsure + 1]) / 2
        at_middle = band_energies(lead, middle)
        bend = np.abs(at_middle - (energies[unsure] + energies[unsure + 1]) / 2).max(axis=1, initial=0)
        bent = bend > _BENT * speed * (middle - momenta[unsure]) + _ROUNDING * energy_range(lead)
        places = (unsure + 1 + np.arange(len(unsure)))[bent]
        momenta, energies = np.insert(momenta, unsure + 1, middle), np.insert(energies, unsure + 1, at_middle, axis=0)
        unsure = np.sort(np.concatenate([places - 1, places]))
    return momenta[:-1], energies[:-1]


def _extrema(
    lead: PeriodicLead,
    momenta: Float[np.ndarray, " k"],
    energies: Float[np.ndarray, "k bands"],
    flat: Float[np.ndarray, " flat"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The local extrema of the sorted dispersive bands: their energies, their band, and whether they are smooth.

    Each is found by a search that shrinks its bracket. Where two bands cross, the sorted ones have a kink, whose height
    grows linearly with the distance and not as its square.
    """
    rise, fall = energies - np.roll(energies, 1, axis=0), energies - np.roll(energies, -1, axis=0)
    at, band = np.nonzero((rise * fall > 0) | ((rise != 0) & (fall == 0)))
    sign = -np.sign(rise[at, band])

    def height(k: np.ndarray) -> np.ndarray:
        energies_at_k = band_energies(lead, k)
        for energy in flat:
            energies_at_k[np.arange(len(k)), np.abs(energies_at_k - energy).argmin(axis=1)] = np.inf
        return sign * np.sort(energies_at_k, axis=1)[np.arange(len(k)), band]

    wrapped = np.concatenate([momenta[-1:] - 2 * np.pi, momenta, momenta[:1] + 2 * np.pi])
    low, high = wrapped[at], wrapped[at + 2]
    for _ in range(_SEARCHES):
        left, right = _KEPT * low + _CUT * high, _CUT * low + _KEPT * high
        falls = height(left) > height(right)
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    least = height(low)
    near, far = (height(low - step) + height(low + step) - 2 * least for step in _ASIDE)
    smooth = (far > _PARABOLIC * near) | (far < _UNMEASURABLE * energy_range(lead))
    return sign * least, band, smooth
