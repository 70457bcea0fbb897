"""A lead's self-energy as a sum of poles, which turns its memory into a carry of fixed size."""

from dataclasses import replace

import numpy as np

from jaxbdg.arrays import dagger
from jaxbdg.stationary.poles import Poles, Samples, realise, sample_line
from jaxbdg.stationary.reservoir import Reservoir

_SPACING = 0.15  # of the samples, as a fraction of the distance to the nearest band edge
_DIRECTIONS = 2  # in each sample
_TRIALS = 8  # orders that are tried, each for half the singular value of the last


def fit_within(reservoir: Reservoir, duration: float, reach: float, target: float) -> Poles:
    """To an absolute error of `target` at energies within `reach`, and more loosely where states lie far deeper.

    Its residual is an energy, which times t bounds the error of any phase.
    """
    z = sample_line(np.append(reservoir.spectrum.edges, 1j * (1 / duration - reach)), _SPACING, 1 / duration)
    # Within reach an error can shift a level, whose phase then drifts. Beyond it, it only colours a faint background.
    depth = np.abs(z / reach) ** 2
    weights = 1 / (1 + depth**4) + min(1, 4 / (duration * reach)) / (1 + depth)
    samples, rng = (
        Samples.weighted(z, reservoir.self_energy(z) - reservoir.at_infinity, weights),
        np.random.default_rng(0),
    )
    if np.abs(samples.values).max() <= 1e-3 * target:
        return Poles.of_constant(reservoir.at_infinity)
    found = realise(samples, samples.directions(_DIRECTIONS, rng), target / 300, rng)
    fits, every_direction = [], samples.directions(len(reservoir.at_infinity), rng)
    for order in np.unique([max(1, np.sum(found.strengths > target / 2**k)) for k in range(1, _TRIALS + 1)]):
        fits.append(found.fit(order, samples, every_direction))
        if fits[-1].residual <= target:
            break
    return replace(min(fits, key=lambda fit: fit.residual), constant=reservoir.at_infinity)


def with_end_states(fit: Poles, reservoir: Reservoir) -> Poles:
    return fit.followed_by(reservoir.end_energies, dagger(reservoir.end_couplings), reservoir.end_couplings)
