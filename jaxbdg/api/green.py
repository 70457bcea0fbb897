"""Two-time Nambu Green's functions, summed over the propagated states."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg.accuracy.estimate import MESH_SAFETY, Estimator
from jaxbdg.accuracy.grids import Grids, excess, memory_limit
from jaxbdg.accuracy.hidden import RESOLVED
from jaxbdg.api.simulate import start_estimator
from jaxbdg.arrays import is_traced, serial_blas
from jaxbdg.drive.controls import parse_drive
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.table import Columns, tabulate
from jaxbdg.execution.run import STEP_SAFETY, make_run, richardson
from jaxbdg.options import parse_options
from jaxbdg.stationary.ensemble import Ensemble
from jaxbdg.system import checks
from jaxbdg.system.junction import Junction, check_junction

_ROUNDS = 6


@dataclass(frozen=True, repr=False, eq=False)
class GreenFunctions:
    """Arrays [t, t', a, b] over Ψ = (c↑ on `sites`, c†↓ on `sites`), or (c, c†) in the general form.

    Attributes:
        lesser: i <Ψ†_b(t') Ψ_a(t)>, in the frame that rotates with `mu`.
        greater: -i <Ψ_a(t) Ψ†_b(t')>.
        error: the estimated largest error of an element, for each pair of times.
    """

    times: Float[np.ndarray, " T"]
    sites: tuple[int, ...]
    lesser: Complex[np.ndarray, "T T a b"]
    greater: Complex[np.ndarray, "T T a b"]
    error: Float[np.ndarray, "T T"]

    @property
    def retarded(self) -> Complex[np.ndarray, "T T a b"]:
        """greater - lesser for t >= t', and 0 before."""
        return (self.times[:, None] >= self.times)[..., None, None] * (self.greater - self.lesser)

    def __repr__(self) -> str:
        return f"GreenFunctions(sites={self.sites}, shape={self.lesser.shape}, largest error={self.error.max():.1e})"


def green_functions(
    junction: Junction,
    times: Any,
    *,
    sites: Any = None,
    bias: Any = None,
    gate: Any = None,
    peierls: Any = None,
    pairing: Any = None,
    terms: Any = None,
    tolerance: float = 1e-3,
    **options: Any,
) -> GreenFunctions:
    """The lesser, greater and retarded functions at all pairs of `times`, on the given central `sites` or on all.

    The other arguments are those of `simulate`, and `tolerance` bounds the error of each element.
    """
    drive = parse_drive(check_junction(junction), bias, gate, peierls, pairing, terms)
    times, settings = checks.output_times(times), parse_options(tolerance, options)
    chosen = range(junction.sites) if sites is None else np.ravel(sites)
    sites = tuple(checks.index("sites", site, junction.sites) for site in chosen)
    if len(set(sites)) < max(len(sites), 1):
        raise ValueError(f"sites must list at least one site, and none twice. Got {sites}.")
    for name in sorted({"checkpoint", "operators", "occupations", "cutoff", "extrapolate"} & set(options)):
        raise TypeError(f"green_functions does not take {name}. Leave it out.")
    if is_traced([pulse(times[-1:]) for pulse in drive.pulses]):
        raise TypeError("green_functions cannot be differentiated or mapped over. Call it with plain numbers.")
    size = 16 * 16 * (2 * len(sites) * len(times)) ** 2
    if size > memory_limit(settings):
        raise ValueError(f"times and sites would take about {size / 1e9:.3g} GB. Ask for fewer, or raise max_memory.")
    with serial_blas():
        estimator = start_estimator(junction, times, drive, replace(settings, cutoff=1e100))[0]  # no thinning
        values, error = _refine(estimator, sites)
    if not error.max() <= settings.tolerance:
        warnings.warn(
            f"The estimated error of the Green's functions is {error.max():.1e}, above the tolerance "
            f"{settings.tolerance:g}. Raise tolerance, space the times more widely, or set a smaller time_step.",
            checks.AccuracyWarning,
            stacklevel=2,
        )
    gauge = _gate_factors(estimator.signals, times, sites)
    values = values * gauge[:, None, :, None] * gauge.conj()[None, :, None, :]
    return GreenFunctions(times, sites, 1j * values[0], -1j * values[1], error)


def _refine(estimator: Estimator, sites: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    options, times, grids = estimator.options, estimator.times, estimator.first
    if not options.time_step:  # these functions show every level with its full weight, so no step may hide one
        system = estimator.problem.system
        fastest = system.norm + system.broadening if estimator.is_wide else system.fastest
        grids = replace(grids, step=estimator.hidden.resolving_step(min(grids.step, RESOLVED / fastest), times))
    fit = max((one.residual for one in estimator.executor.fits), default=0.0) * np.maximum(times[:, None], times)
    for _ in range(_ROUNDS):
        states = estimator.ensemble(grids)
        coarse, middle, fine = (_correlate(estimator, states, k * grids.step, sites) for k in (4, 2, 1))
        checked = _correlate(estimator, estimator.ensemble(grids, checking=True), 2 * grids.step, sites)
        values = richardson(middle, fine)
        step = 2 * STEP_SAFETY * np.abs(values - richardson(coarse, middle)).max(axis=(0, 3, 4))
        mesh = MESH_SAFETY * np.abs(checked - middle).max(axis=(0, 3, 4)) + states.defect
        error = step + mesh + fit
        finer: Grids = grids
        if step.max() > 0.5 * options.tolerance and not options.time_step:
            finer = replace(finer, step=finer.step * np.clip((0.4 * options.tolerance / step.max()) ** 0.25, 0.25, 0.7))
        if mesh.max() > 0.3 * options.tolerance and not options.states:
            finer = finer.finer_mesh()
        if (
            error.max() <= options.tolerance
            or finer == grids
            or excess(estimator.problem.system, finer, len(times), options)
        ):
            break
        grids = finer
    return values, error


def _correlate(estimator: Estimator, states: Ensemble, step: float, sites: tuple[int, ...]) -> np.ndarray:
    """Σ f ψ_a(t) conj ψ_b(t') over all states, and the same with 1 - f."""
    nambu, times, count = estimator.problem.system.nambu, estimator.times, 2 * len(sites)
    orbitals = np.concatenate([sites, np.add(sites, nambu.sites)])
    share = np.append(states.share, np.ones(len(states.weights) - len(states.share)))
    fillings = (share + np.outer([1, -1], states.weights)) / 2
    sums, done = np.zeros((2, len(times) * count, len(times) * count), complex), 0
    run = make_run(states, step, times, estimator.drive.jumps)
    for amplitudes in estimator.executor.amplitudes(estimator.layout, estimator.signals, run, orbitals):
        flat = amplitudes.reshape(len(times) * count, -1)
        sums += (flat * fillings[:, None, done : done + flat.shape[1]]) @ flat.conj().T
        done += flat.shape[1]
    own = sums.reshape(2, len(times), count, len(times), count).swapaxes(2, 3)
    signs = np.repeat([nambu.sign, 1], len(sites))
    found = own + np.outer(signs, signs) * np.roll(own[::-1], len(sites), axis=(3, 4)).conj()
    # At equal times the two add up to the identity. Using that spares the slow tail of a wide band.
    equal = times[:, None] == times
    found[:, equal] += (np.eye(count) - found[0, equal] - found[1, equal]) / 2
    return found


def _gate_factors(signals: Signals, times: np.ndarray, sites: tuple[int, ...]) -> np.ndarray:
    """exp(∓i ∫V dt) for the electrons and holes on `sites`."""
    gated = [[one.kind == "gate" and site in one.where for site in sites] for one in signals.controls]
    is_potential = np.array([one.is_potential for one in signals.controls], bool)
    columns = Columns(-np.array(gated, float).reshape(-1, len(sites)), np.full(len(sites), -1), is_potential)
    instant = math.ldexp(signals.end, -26)
    factors = tabulate(signals, columns, np.maximum(times - instant, 0), times + instant)[1]
    return np.hstack([factors, factors.conj()])
