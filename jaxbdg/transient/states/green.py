"""Green's functions as sums over the propagated states, with an estimate that `refine` can work on.

    G<_ab(t, t') = i Σ f ψ_a(t) conj ψ_b(t'),      G>_ab(t, t') = -i Σ (1 - f) ψ_a(t) conj ψ_b(t').

The error of an output time is the largest among its pairs with the times up to it. The other pairs follow by symmetry.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbdg.drive.hamiltonian import DrivenHamiltonian
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.table import Columns, tabulate
from jaxbdg.stationary.filled import FilledStates
from jaxbdg.system.nambu import Nambu
from jaxbdg.transient.control.estimate import STIFF_SAFETY, Estimate, Estimator, step_error
from jaxbdg.transient.control.refine import refine
from jaxbdg.transient.execute import make_work, progress_bar, shares
from jaxbdg.transient.grids.cells import Cells
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.run.nodes import BETWEEN, COARSE, FINE, Run, interpolate, make_run, richardson
from jaxbdg.transient.states.method import StatesMethod

_RESOLVED = 0.5  # step times the fastest energy
_WIDE = 25  # gaps: the edges of a band that reaches further hardly show in the center
_INSTANT = 2.0**-26  # of the run: a mean over this time is the value, to the root of the rounding


@dataclass(frozen=True)
class _PairEstimate(Estimate):
    """An estimate whose values are the two sums at all pairs of times."""

    pairs: Float[np.ndarray, "T T"]  # the error of each pair of times


def correlations(
    method: StatesMethod, signals: Signals, times: Float[np.ndarray, " T"], sites: tuple[int, ...]
) -> tuple[Complex[np.ndarray, "T T 2 a b"], Float[np.ndarray, "T T"]]:
    """Σ f ψ_a(t) conj ψ_b(t') over all states and the same with 1 - f, and their error."""
    estimate = refine(_PairEstimator(method, signals, times, sites)).estimate
    assert isinstance(estimate, _PairEstimate)
    gauge = _gate_factors(method.initial.system.nambu, signals, times, sites)
    return estimate.values * gauge[:, None, None, :, None] * gauge.conj()[None, :, None, None, :], estimate.pairs


class _PairEstimator(Estimator):
    """Estimates the error of the sums on these `sites`, in place of that of the observables."""

    method: StatesMethod
    advice = " Green's functions converge slowly between close times, so it can help to space them more widely."

    def __init__(
        self, method: StatesMethod, signals: Signals, times: Float[np.ndarray, " T"], sites: tuple[int, ...]
    ) -> None:
        self.sites = sites
        super().__init__(method, signals, times)

    def in_sight(self, grids: Grids) -> Grids:
        """Green's functions show every level with its full weight, drive or no drive, so no step may hide one."""
        system, steps = self.system, grids.steps
        is_wide = system.band_reach > _WIDE * system.nambu.unit
        fastest = system.norm + system.broadening if is_wide else system.fastest
        largest = steps.largest if steps.freedom == "fixed" else min(steps.largest, _RESOLVED / fastest)
        return super().in_sight(replace(grids, steps=steps.paced(largest=largest)))

    def estimate(self, grids: Grids) -> _PairEstimate:
        """Compares three steps and two meshes as `Estimator` does, for every pair of times."""
        states, cells = self.method.rows(grids), grids.steps.cells
        fine, between, coarse = (self._correlate(states, cells, count) for count in (FINE, BETWEEN, COARSE))
        checked = self._correlate(self.method.rows(grids, checking=True), cells, COARSE)
        step = STIFF_SAFETY * np.abs(step_error(fine, between, coarse)).max(axis=(2, 3, 4))
        of_rows = self.method.safety * np.abs(checked - coarse).max(axis=(2, 3, 4)) + states.defect
        fixed, nothing = self.method.drift * self.times, np.zeros(len(self.times))
        return _PairEstimate(
            values=richardson(coarse, fine),
            spread=nothing,
            step=np.tril(step).max(axis=1),
            hidden=nothing,
            rows=np.tril(of_rows).max(axis=1),
            fixed=fixed,
            at_jumps=np.zeros(1),  # a pair of times may span any jump
            ringing=[],
            pairs=step + of_rows + np.maximum.outer(fixed, fixed),
        )

    def _correlate(self, states: FilledStates, cells: Cells, per_cell: int) -> Complex[np.ndarray, "T T 2 a b"]:
        """The two sums from one run. Particle-hole partners add the same with f and 1 - f, and u and v, exchanged."""
        times = self.times
        nambu, sites, count = self.system.nambu, self.sites, 2 * len(self.sites)
        orbitals = np.concatenate([sites, np.add(sites, nambu.sites)])
        share = np.append(states.share, np.ones(len(states.weights) - len(states.share)))
        fillings = (share + np.outer([1, -1], states.weights)) / 2
        sums, done = np.zeros((2, len(times) * count, len(times) * count), complex), 0
        run = make_run(states, cells, per_cell, times, self.signals.end)
        for amplitudes in amplitudes_in_time(self.method, self.signals, run, orbitals):
            flat = amplitudes.reshape(len(times) * count, -1)
            sums += (flat * fillings[:, None, done : done + flat.shape[1]]) @ flat.conj().T
            done += flat.shape[1]
        of_rows = sums.reshape(2, len(times), count, len(times), count).swapaxes(2, 3)
        signs = np.repeat([nambu.sign, 1], len(sites))
        total = of_rows + np.outer(signs, signs) * np.roll(of_rows[::-1], len(sites), axis=(3, 4)).conj()
        # At equal times the two add up to the identity. Using that spares the slow tail of a wide band.
        equal = times[:, None] == times
        total[:, equal] += (np.eye(count) - total[0, equal] - total[1, equal]) / 2
        return np.moveaxis(total, 0, 2)


def amplitudes_in_time(
    method: StatesMethod, signals: Signals, run: Run[FilledStates], orbitals: Int[np.ndarray, " orbitals"]
) -> Iterator[Complex[np.ndarray, "times orbitals rows"]]:
    """For one tile of rows after another, their amplitudes on these Nambu orbitals, in the gauge without gates."""
    layout = method.layout(signals.controls)
    recorded = layout.reader.place[orbitals]
    recording = replace(layout, engine=replace(layout.engine, recorded=recorded))
    work = make_work(method, recording, method.table(signals, layout, [run]), [run])
    tile = work.tiling.tile
    with progress_bar(method, work) as progress:
        for k, at_midpoints in enumerate(shares(work, work.jobs[0], progress)):
            at_start = layout.reader.amplitudes(run.rows, slice(k * tile, (k + 1) * tile))[recorded]
            at_nodes = np.concatenate([at_start[None], at_midpoints[..., : at_start.shape[1]]])
            yield np.asarray(interpolate(at_nodes, run.places, run.weights))


def _gate_factors(
    nambu: Nambu, signals: Signals, times: Float[np.ndarray, " T"], sites: tuple[int, ...]
) -> Complex[np.ndarray, "T orbitals"]:
    """exp(∓i ∫V dt) for the electrons and holes on `sites`."""
    driven = DrivenHamiltonian(nambu, signals.controls, interacting=False)
    gated = [
        [(k in driven.potentials(site)) * control.winding for site in sites]
        for k, control in enumerate(signals.controls)
    ]
    is_potential = np.array([control.is_potential for control in signals.controls], bool)
    columns = Columns(-np.array(gated, float).reshape(-1, len(sites)), np.full(len(sites), -1), is_potential)
    instant = _INSTANT * signals.end
    factors = tabulate(signals, columns, np.maximum(times - instant, 0), times + instant)[1]
    return np.hstack([factors, factors.conj()])
