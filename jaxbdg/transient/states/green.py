"""Green's functions as sums over the propagated states, with an estimate that `refine` can work on.

The error of an output time is the largest among its pairs with the times up to it. The other pairs follow by symmetry.
"""

import math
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


@dataclass(frozen=True)
class _PairEstimate(Estimate):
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
    method: StatesMethod
    advice = " Green's functions converge slowly between close times, so it can help to space them more widely."

    def __init__(
        self, method: StatesMethod, signals: Signals, times: Float[np.ndarray, " T"], sites: tuple[int, ...]
    ) -> None:
        self.sites = sites
        super().__init__(method, signals, times)

    def in_sight(self, grids: Grids) -> Grids:
        """These functions show every level with its full weight, drive or no drive, so no step may hide one."""
        system, steps = self.system, grids.steps
        is_wide = any(
            np.abs(lead.spectrum.bands).max(initial=0) > _WIDE * self.method.initial.unit for lead in system.reservoirs
        )
        fastest = system.norm + system.broadening if is_wide else system.fastest
        largest = steps.largest if steps.freedom == "fixed" else min(steps.largest, _RESOLVED / fastest)
        return super().in_sight(replace(grids, steps=steps.paced(largest=largest)))

    def estimate(self, grids: Grids) -> _PairEstimate:
        states, cells = self.method.rows(grids), grids.steps.cells
        fine, between, coarse = (self._correlate(states, cells, count) for count in (FINE, BETWEEN, COARSE))
        checked = self._correlate(self.method.rows(grids, checking=True), cells, COARSE)
        step = STIFF_SAFETY * np.abs(step_error(fine, between, coarse)).max(axis=(2, 3, 4))
        mesh = self.method.safety * np.abs(checked - coarse).max(axis=(2, 3, 4)) + states.defect
        fixed, nothing = self.method.drift * self.times, np.zeros(len(self.times))
        return _PairEstimate(
            values=richardson(coarse, fine),
            spread=nothing,
            step=np.tril(step).max(axis=1),
            hidden=nothing,
            rows=np.tril(mesh).max(axis=1),
            fixed=fixed,
            at_jumps=np.zeros(1),  # a pair of times may span any jump
            ringing=[],
            pairs=step + mesh + np.maximum.outer(fixed, fixed),
        )

    def _correlate(self, states: FilledStates, cells: Cells, per_cell: int) -> Complex[np.ndarray, "T T 2 a b"]:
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
        own = sums.reshape(2, len(times), count, len(times), count).swapaxes(2, 3)
        signs = np.repeat([nambu.sign, 1], len(sites))
        found = own + np.outer(signs, signs) * np.roll(own[::-1], len(sites), axis=(3, 4)).conj()
        # At equal times the two add up to the identity. Using that spares the slow tail of a wide band.
        equal = times[:, None] == times
        found[:, equal] += (np.eye(count) - found[0, equal] - found[1, equal]) / 2
        return np.moveaxis(found, 0, 2)


def amplitudes_in_time(
    method: StatesMethod, signals: Signals, run: Run[FilledStates], orbitals: Int[np.ndarray, " orbitals"]
) -> Iterator[Complex[np.ndarray, "times orbitals rows"]]:
    """For one tile of rows after another, their amplitudes on these Nambu orbitals, in the gauge without gates."""
    layout = method.layout(signals.controls)
    recorded = layout.reader.place[orbitals]
    work, _ = make_work(method, replace(layout, engine=replace(layout.engine, recorded=recorded)), signals, [run])
    tile = work.tiling.tile
    with progress_bar(method, work) as progress:
        for k, at_midpoints in enumerate(shares(work, work.jobs[0], (len(orbitals), tile), progress)):
            at_start = layout.reader.amplitudes(run.rows, slice(k * tile, (k + 1) * tile))[recorded]
            at_nodes = np.concatenate([at_start[None], at_midpoints[..., : at_start.shape[1]]])
            yield np.asarray(interpolate(at_nodes, run.places, run.weights))


def _gate_factors(nambu: Nambu, signals: Signals, times: np.ndarray, sites: tuple[int, ...]) -> np.ndarray:
    """exp(∓i ∫V dt) for the electrons and holes on `sites`."""
    driven = DrivenHamiltonian(nambu, signals.controls, interacting=False)
    gated = [[(k in driven.potentials(site)) * one.winding for site in sites] for k, one in enumerate(signals.controls)]
    is_potential = np.array([one.is_potential for one in signals.controls], bool)
    columns = Columns(-np.array(gated, float).reshape(-1, len(sites)), np.full(len(sites), -1), is_potential)
    instant = math.ldexp(signals.end, -26)
    factors = tabulate(signals, columns, np.maximum(times - instant, 0), times + instant)[1]
    return np.hstack([factors, factors.conj()])
