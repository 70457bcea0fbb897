"""A lead's self-energy as a sum of poles, which turns its memory into a carry of fixed size."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxbdg._util.arrays import dagger
from jaxbdg.leads.poles import Poles, Samples, realise, recurring_size, sample_line
from jaxbdg.leads.reservoir import Reservoir, Sector

_SPACING = 0.15  # of the samples, as a fraction of the distance to the nearest band edge
_DIRECTIONS = 2  # in each sample
_TRIALS = 8  # orders that are tried, each for half the singular value of the last
_BELOW_TARGET = 300  # so far do the singular values reach that are kept, which covers all trials
_NEGLIGIBLE = 1e-3  # of the target: a smaller self-energy gets no pole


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
    return by_sector(reservoir, lambda sector, share: _fit_sector(sector, memory, reach, share * target))


def _fit_sector(sector: Sector, duration: float, reach: float, target: float) -> Poles:
    """The fit of one sector with the fewest poles that meets the target, or else the best that was tried."""
    z = sample_line(np.append(sector.spectrum.edges, 1j * (1 / duration - reach)), _SPACING, 1 / duration)
    # Within reach an error can shift a level, whose phase then drifts. Beyond it, it only colours a faint background.
    depth = np.abs(z / reach) ** 2
    weights = 1 / (1 + depth**4) + min(1, 4 / (duration * reach)) / (1 + depth)
    samples, rng = Samples.weighted(z, sector.decaying_part(z), weights), np.random.default_rng(0)
    if np.abs(samples.values).max() <= _NEGLIGIBLE * target:
        return Poles.of_constant(np.zeros_like(samples.values[0]))
    realisation = realise(samples, samples.directions(_DIRECTIONS, rng), target / _BELOW_TARGET, rng)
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
