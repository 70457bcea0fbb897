"""The embedded scheme against Crank-Nicolson on a finite system so long that nothing returns from its ends."""

import jax
import numpy as np
import pytest
from referees.finite import Finite

import jaxbdg as jb
from jaxbdg.drive.controls import parse_drive
from jaxbdg.drive.entries import Factors
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import survey
from jaxbdg.leads.fits import fit_lead
from jaxbdg.stationary.filled import FilledStates
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.system.nambu import to_nambu
from jaxbdg.transient import banded
from jaxbdg.transient.grids.cells import CELL, Pace, lay_cells
from jaxbdg.transient.grids.grids import first_grids
from jaxbdg.transient.layout import lay_out
from jaxbdg.transient.linalg import pack, unpack
from jaxbdg.transient.options import Options
from jaxbdg.transient.run.nodes import make_run
from jaxbdg.transient.states.green import amplitudes_in_time
from jaxbdg.transient.states.method import StatesMethod

STEP, STEPS, BIAS = 0.1, 100, 0.8
JUNCTION = jb.models.dot(level=0.3, phase=1.0, gap=(1, 0.6), lead_hopping=2.0)
DRIVE = parse_drive(JUNCTION, bias={"L": BIAS})
PHASES = np.diff(np.exp(1j * BIAS * STEP * np.arange(STEPS + 1))) / (1j * BIAS * STEP)


@pytest.fixture(scope="module")
def initial():
    return InitialState(OpenSystem(to_nambu(JUNCTION)))


@pytest.fixture(scope="module")
def finite():
    """Some eigenstates, as the center sees them, and their midpoints on the center."""
    hamiltonian = Finite(JUNCTION, 50).at_rest().toarray()
    energies, vectors = (one[..., ::17] for one in np.linalg.eigh(hamiltonian))
    contact = hamiltonian[2:4, :2].copy()
    fields = np.vstack([hamiltonian[:2, k : k + 2] @ vectors[k : k + 2] for k in (2, 4)])
    states, midpoints = States(energies, vectors[:2].T, fields.T), []
    for phase in PHASES:
        hamiltonian[2:4, :2] = contact * [phase, phase.conj()]
        hamiltonian[:2, 2:4] = hamiltonian[2:4, :2].conj().T
        middle = np.linalg.solve(np.eye(len(vectors)) + 0.5j * STEP * hamiltonian, vectors)
        vectors = 2 * middle - vectors
        midpoints.append(middle[:2])
    return states, np.array(midpoints)


def test_with_the_plain_memory_sum(initial, finite):
    states, expected = finite
    system, center = initial.system, lay_out(initial, DRIVE.controls, is_dense=True).engine.center
    radius = np.exp(-30 / 2048)
    w = radius * np.exp(2j * np.pi * np.arange(2048) / 2048)
    kernel = np.fft.fft(system.self_energy(2j / STEP * (1 - w) / (1 + w)), axis=0)[:STEPS] / 2048
    kernel /= radius ** np.arange(STEPS)[:, None, None]

    @jax.jit
    def solve(phase, inputs):
        half_step = np.array(STEP / 2)
        return center.midpoint(center.cayley(Factors(phase), half_step, kernel[0]), half_step, kernel[0], inputs)

    psi, at_rest, deviations = pack(states.amplitudes.T), system.contacts @ states.amplitudes.T, []
    for m, phase in enumerate(PHASES):
        nu = (1 - 0.5j * STEP * states.energies) ** m / (1 + 0.5j * STEP * states.energies) ** (m + 1)
        history = nu * (states.fields.T - kernel[0] @ at_rest)
        history += sum(kernel[m - k] @ deviation for k, deviation in enumerate(deviations))
        midpoint = solve(np.array([1, phase, 1, 1]), np.concatenate([psi, pack(history)]))
        deviations.append(np.asarray(unpack(midpoint.contact)) - nu * at_rest)
        psi = 2 * midpoint.state - psi
        np.testing.assert_allclose(unpack(midpoint.state), expected[m], atol=1e-9, rtol=0)


@pytest.mark.parametrize("target", [1e-5, 1e-9])
def test_with_the_carry_of_fixed_size(initial, finite, target):
    states, expected = finite
    signals, options = Signals(DRIVE, STEP * STEPS, 1.0), Options()
    surveyed = survey(signals, 1.0, options.tolerance)
    method = StatesMethod(initial, options, surveyed, first_grids(initial.system, surveyed, options))
    method.fits = [fit_lead(lead, STEP * STEPS, 5.0, target) for lead in initial.system.reservoirs]
    rows = FilledStates(states, np.ones(len(states)), np.zeros(0), 0.0)
    run = make_run(
        rows, lay_cells(Pace(STEP), [], np.zeros(1), STEP * STEPS), CELL, STEP * (np.arange(STEPS) + 0.5), STEP * STEPS
    )
    (found,) = amplitudes_in_time(method, signals, run, np.arange(2))
    assert np.abs(found - expected).max() < target * STEP * STEPS


def test_the_banded_solve_equals_the_dense_one():
    rng = np.random.default_rng(0)
    slabs, size, width = 5, 4, 2
    matrix = np.tril(np.triu(rng.normal(size=(20, 20)) + 1j * rng.normal(size=(20, 20)), -width), width)
    matrix = np.eye(20) + 1j * (matrix + matrix.conj().T)
    padded = np.pad(matrix, ((0, 0), (width, width)))
    band = np.array([padded[k * size : (k + 1) * size, k * size : (k + 1) * size + 2 * width] for k in range(slabs)])
    rhs = rng.normal(size=(20, 3)) + 0j
    found = jax.jit(lambda: unpack(banded.solve(banded.factorise(band), pack(rhs))))()
    np.testing.assert_allclose(found, np.linalg.solve(matrix, rhs), atol=1e-12)
