"""A lead's self-energy as a sum of poles, which turns its memory into a carry of fixed size."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg.leads.poles import Poles, Samples, realise, recurring_size, sample_line
from jaxbdg.leads.reservoir import Reservoir, Sector

_SPACING = 0.15  # of the samples, as a fraction of the distance to the nearest band edge
_CHECKED_SPACING = 0.27  # the same for fits whose error is measured against a tighter one, which halves their samples
_DIRECTIONS = 2  # in each sample
_TRIALS = 8  # orders that are tried, each for half the singular value of the last
_BELOW_TARGET = 300  # so far do the singular values reach that are kept, which covers all trials
_NEGLIGIBLE = 1e-3  # of the target: a smaller self-energy gets no pole
_STAY = 100  # over the reach: how long a state is taken to feel an energy that is no level's. It bears only on speed.


def by_sector(reservoir: Reservoir, fit: Callable[[Sector, float], Poles]) -> Poles:
    """The poles of a whole lead, from `fit(sector, share)` of each sector, which may leave that share of the error."""
    whole, contacts = Poles.of_constant(reservoir.at_infinity), [sector.lead.contact for sector in reservoir.sectors]
    if not contacts:
        return whole
    overlap = np.linalg.norm(np.vstack(contacts), 2) ** 2  # the errors of sectors on the same ports add up
    for sector, contact in zip(reservoir.sectors, contacts):
        of_sector = fit(sector, 1 / overlap)
        whole = whole.followed_by(of_sector.poles, of_sector.absorb @ contact, dagger(contact) @ of_sector.emit)
        whole = replace(whole, residual=max(whole.residual, overlap * of_sector.residual))
    return whole


def fit_within(reservoir: Reservoir, duration: float, reach: float, target: float) -> Poles:
    """Σ to an absolute error of `target` at energies within `reach`, and more loosely where states lie far deeper.

    It holds for a run of this `duration`. Its residual is an energy, which times t bounds the error of any phase.
    """
    memory = 1 / (1 / duration + reservoir.lead.dynes) if reservoir.lead.dynes else duration

    def fit(sector: Sector, share: float) -> Poles:
        z = _line(sector, memory, reach, _SPACING)
        return _fit_sector(sector, z, _within_reach(z, memory, reach), share * target)

    return by_sector(reservoir, fit)


def fit_at_levels(
    reservoir: Reservoir,
    duration: float,
    reach: float,
    energies: Float[np.ndarray, " levels"],
    contacts: Complex[np.ndarray, "m levels"],
    target: float,
) -> Poles:
    """Σ and the end states of a lead without broadening, such that single states are off by about `target`.

    An error of Σ at a level with the amplitudes b on the `contacts` shifts it by b† δΣ b, and its phase drifts for the
    whole `duration`. Elsewhere a state stays only briefly, and near a band edge it hardly feels the contact.
    """

    def fit(sector: Sector, share: float) -> Poles:
        z, edges = _line(sector, duration, reach, _CHECKED_SPACING), sector.spectrum.edges
        stay = min(duration, _STAY / reach)
        beside_edge = np.minimum(np.abs(z[:, None] - edges).min(axis=1, initial=np.inf) * stay, 1)
        on_contact = np.linalg.norm(sector.lead.contact @ contacts, axis=0) ** 2
        at_levels = energies + 1j / duration, duration * on_contact + _NEGLIGIBLE * stay
        return _fit_sector(sector, z, stay * beside_edge * _within_reach(z, stay, reach), share * target, at_levels)

    return completed(by_sector(reservoir, fit), reservoir)


def _line(sector: Sector, duration: float, reach: float, spacing: float) -> Complex[np.ndarray, " k"]:
    """The energies at which a sector is sampled for a run of this duration."""
    return sample_line(np.append(sector.spectrum.edges, 1j * (1 / duration - reach)), spacing, 1 / duration)


def _within_reach(z: Complex[np.ndarray, " k"], duration: float, reach: float) -> Float[np.ndarray, " k"]:
    """Weights of 1 within reach, where an error can shift a level. Beyond it, it only colours a faint background."""
    depth = np.abs(z / reach) ** 2
    return 1 / (1 + depth**4) + min(1, 4 / (duration * reach)) / (1 + depth)


def _fit_sector(
    sector: Sector,
    z: Complex[np.ndarray, " k"],
    weights: Float[np.ndarray, " k"],
    target: float,
    extra: tuple[Complex[np.ndarray, " more"], Float[np.ndarray, " more"]] | None = None,
) -> Poles:
    """The fit of one sector with the fewest poles whose weighted error meets the target, or else the best one tried.

    The `extra` energies, with their weights, have a say in the residues but not in the poles.
    """
    samples, rng = Samples.weighted(z, sector.decaying_part(z), weights), np.random.default_rng(0)
    if np.abs(samples.values).max() * weights.max() <= _NEGLIGIBLE * target:
        return Poles.of_constant(np.zeros_like(samples.values[0]))
    realisation = realise(samples, samples.directions(_DIRECTIONS, rng), target / _BELOW_TARGET, rng)
    if extra is not None and len(extra[0]):
        more = Samples.weighted(extra[0], sector.decaying_part(extra[0]), extra[1])
        samples = Samples(*map(np.concatenate, zip(samples, more)))
    fits, every_direction = [], samples.directions(len(sector.lead.contact), rng)
    for order in np.unique([max(1, np.sum(realisation.strengths > target / 2**k)) for k in range(1, _TRIALS + 1)]):
        fits.append(realisation.fit(order, samples, every_direction))
        if fits[-1].residual <= target:
            break
    return min(fits, key=lambda fit: fit.residual)


def completed(fit: Poles, reservoir: Reservoir) -> Poles:
    """The fit of the sectors, followed by the end states, and all of it damped by the lead's broadening."""
    energies, couplings, _ = reservoir.all_ends
    whole = fit.followed_by(energies, dagger(couplings), couplings)
    return replace(whole, poles=whole.poles - 1j * reservoir.lead.dynes)


def fit_lead(reservoir: Reservoir, duration: float, reach: float, target: float) -> Poles:
    """The poles of `fit_within`, padded to a number that recurs, and followed by the lead's end states."""
    fit = fit_within(reservoir, duration, reach, target)
    return completed(fit.padded(recurring_size(len(fit.poles))), reservoir)
