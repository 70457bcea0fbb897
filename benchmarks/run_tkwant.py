"""One workload with tkwant 1.1, for compare.py: `run_tkwant.py NAME`. It runs in tkwant's environment.

The settings were tuned to be the cheapest that stay within 1e-3: fixed Gauss rules in place of its refinement, which
takes five times as long, and loose tolerances for the integrator. The two long workloads would take most of an hour
or more, so a sample of their states is timed.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # threads only add to its CPU time

import cmath
import json
import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.integrate
import scipy.sparse.linalg
from workloads import LEAD_HOPPING, timed, workload

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import kwant
    import kwantspectrum
    import tinyarray
    import tkwant
    from tkwant import manybody, onebody

CHARGE, PAIRING = tinyarray.array([[1.0, 0], [0, -1]]), tinyarray.array([[0.0, 1], [1, 0]])
LATTICE = kwant.lattice.chain(norbs=2)
# For energies above and below -4: (panels, Gauss order). Then the number of states to time, or None for all.
SETTINGS = {
    "dot-short": ([(1, 20), (1, 92)], None),
    "dot-long": ([(1, 180), (1, 200)], 10),
    "chain": ([(16, 60), (2, 250)], 12),
}


def build(case: dict[str, Any], margin: int) -> Any:
    """The chain on sites 0 to n - 1, and `margin` sites of each lead."""
    n, contact = case["sites"], (case["gamma"] * LEAD_HOPPING / 2) ** 0.5

    def biased(_to: Any, _from: Any, time: float) -> Any:
        turn = cmath.exp(1j * case["bias"] * time)
        return tinyarray.array([[contact * turn, 0], [0, -contact / turn]])

    system = kwant.Builder()
    for x in range(-margin, n + margin):
        system[LATTICE(x)] = PAIRING * (x not in range(n))
        if x > -margin:
            size = 1.0 if 0 < x < n else contact if x == n else LEAD_HOPPING
            system[LATTICE(x - 1), LATTICE(x)] = biased if x == 0 else size * CHARGE
    return system


def attach_leads(system: Any) -> Any:
    for way in (-1, 1):
        lead = kwant.Builder(kwant.TranslationalSymmetry([way]))
        lead[LATTICE(0)], lead[LATTICE(0), LATTICE(1)] = PAIRING, LEAD_HOPPING * CHARGE
        system.attach_lead(lead)
    return system.finalized()


def filled_bound_states(case: dict[str, Any], sites: Any) -> list[tuple[np.ndarray, float]]:
    """tkwant leaves them to its user. These come from a closed system with long leads."""
    closed = build(case, 600).finalized()
    hamiltonian = closed.hamiltonian_submatrix(params={"time": 0}, sparse=True).tocsc()
    energies, vectors = scipy.sparse.linalg.eigsh(hamiltonian, 2 * case["sites"] + 4, sigma=0)
    filled = (energies > -1 + 1e-9) & (energies < 0)
    on_sites = np.linalg.qr(vectors[:, filled])[0].T.reshape(filled.sum(), -1, 2)
    return list(
        zip(on_sites[:, [closed.id_by_site[site] for site in sites]].reshape(filled.sum(), -1), energies[filled])
    )


def quadrature(spectra: Any, rules: list[tuple[int, int]]) -> list[Any]:
    intervals = []
    for energies, (panels, order) in zip([(-4, 0), (None, -4)], rules):
        occupation = manybody.lead_occupation()
        occupation.energy_range = [energies]
        rule = partial(manybody.Interval, order=order, quadrature="gausslegendre")
        intervals += manybody.split_intervals(manybody.calc_intervals(spectra, occupation, rule), panels)
    return intervals


def loose_states() -> Any:
    accuracy = {"atol": 1e-5, "rtol": 1e-5}
    splines = partial(onebody.kernels.Interpolation, **accuracy)
    wave_function = partial(
        onebody.WaveFunction.from_kwant,
        solver_type=partial(onebody.solvers.Scipy, integrator=scipy.integrate._ode.dop853, **accuracy),
        perturbation_type=partial(onebody.kernels.PerturbationInterpolator, interpolation_type=splines),
    )
    return partial(onebody.ScatteringStates, wavefunction_type=wave_function)


def follow(state: Any, operator: Any, end: int) -> list[float]:
    return [float(state.evolve(t) or state.evaluate(operator)) for t in range(1, end + 1)]


def sampled(
    system: Any, spectra: Any, tasks: Any, sample: int, operator: Any, end: int, bound: int = 0
) -> dict[str, Any]:
    """The time of all states, from a sample that is spread over their energies."""
    tasks = sorted(tasks.values(), key=lambda task: task.energy)
    spread = dict(enumerate(tasks[len(tasks) * (2 * k + 1) // (2 * sample)] for k in range(sample)))
    absorbers = tkwant.leads.automatic_boundary(spectra, end, refl_max=1e-3)

    def run() -> None:
        for state in manybody.calc_initial_state(
            system, spread, absorbers, scattering_state_type=loose_states()
        ).values():
            follow(state, operator, end)

    states = len(tasks) + bound
    return {"extrapolated_cpu": timed(run)[0] * states / sample, "sample": sample, "states": states}


def main(name: str) -> dict[str, Any]:
    case, (rules, sample) = workload(name), SETTINGS[name]
    system, end = attach_leads(build(case, 1)), len(case["current"])
    spectra = kwantspectrum.spectra(system.leads)
    operator = kwant.operator.Current(system, CHARGE, where=[(LATTICE(0), LATTICE(-1))], sum=True)
    intervals, bound = quadrature(spectra, rules), filled_bound_states(case, system.sites)

    if sample is None:
        walls = [tkwant.leads.SimpleBoundary(205)] * 2  # nothing returns from there in time
        state = manybody.State(
            system, boundaries=walls, spectra=spectra, intervals=intervals, refine=False, error_op=operator,
            scattering_state_type=loose_states(),
        )  # fmt: skip
        state.return_element = None
        for vector, energy in bound:
            state.add_boundstate(vector, energy)
        return {"current": follow(state, operator, end)}

    tasks = manybody.calc_tasks(intervals, spectra, manybody.lead_occupation())
    return sampled(system, spectra, tasks, sample, operator, end, len(bound))


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1])))
