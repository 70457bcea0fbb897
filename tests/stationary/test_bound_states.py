import numpy as np
import pytest
import scipy.sparse
from referees import random_junctions
from referees.finite import Finite

import jaxbdg as jb
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import to_nambu


def lead(gap=1.0, coupling=1.0, hopping=2.0):
    return jb.Lead(0, hopping, gap, coupling)


DIMERS = [[0, 0.5], [0.5, 0]], [[0, 0], [1.5, 0]]  # the weak bond comes first, so the end holds a state
STUB = [[0, 1, 0.7], [1, 0, 0], [0.7, 0, 0]], [[0, 0, 0], [1.2, 0, 0], [0, 0, 0]]  # has a flat band
HARD = {
    "outside the band": jb.Junction(-6, {"L": lead()}),
    "dark": jb.Junction([[0, 0.6, 0.6], [0.6, -1.8, 0], [0.6, 0, -1.8]], {"L": lead(coupling=[1, 0, 0])}),
    "degenerate": jb.Junction(np.zeros((2, 2)), {"L": lead(coupling=[1, 0]), "R": lead(coupling=[0, 1])}),
    "nearly degenerate": jb.Junction([[0, 1e-9], [1e-9, 1e-9]], {"L": lead(1, [1, 0]), "R": lead(1, [0, 1])}),
    "zero modes": jb.models.dot(phase=np.pi, lead_hopping=2),
    "end state": jb.Junction(0.3, {"L": jb.Lead(*DIMERS, 0.4, [[0.6], [0]])}),
    "no hopping": jb.Junction(0.3, {"L": lead(hopping=0), "R": lead()}),
    "flat Kitaev leads": jb.models.kitaev(phase=1.0),
    "Majorana": jb.models.kitaev(phase=1.0, gap=0.6, mu=0.3),
}


@pytest.mark.parametrize(("level", "gamma", "phase"), [(0, 1, 0), (0.4, 0.3, 1), (-1.5, 2, 2.5), (0, 300, 0.01)])
def test_the_dot_solves_the_equation_of_the_paper(level, gamma, phase):
    x = jb.bound_states(jb.models.dot(level=level, gamma=gamma, phase=phase)).energies
    assert len(x) == 2 and x[0] == -x[1]
    left = x**2 * (1 + gamma / np.sqrt(1 - x**2)) ** 2
    np.testing.assert_allclose(left, level**2 + (1 + np.cos(phase)) / 2 * gamma**2 / (1 - x**2), rtol=1e-9)


def test_reference_levels_and_equilibria(reference):
    cases = [case for case in reference["steady"] if not case["bias"]]
    assert len(cases) >= 8
    for case in cases:
        junction, values = jb.models.chain(**case["model"]), case["values"]
        if "energies" in values:
            np.testing.assert_allclose(jb.bound_states(junction).energies, values["energies"], atol=1e-9)
        else:
            state = jb.equilibrium(junction, tolerance=1e-7)
            found = state.current["L"], state.density[0], state.pairing[0]
            np.testing.assert_allclose(
                found, [values["current"], values["density"], complex(*values["pair"])], atol=1e-7
            )


@pytest.mark.parametrize("name", HARD)
def test_hard_levels_are_eigenstates_of_a_long_finite_system(name):
    junction, cells = HARD[name], 3000
    states = jb.bound_states(junction)
    assert len(states) and (np.diff(states.energies) >= 0).all()
    tails = [np.stack(states.in_lead(lead, cells), axis=-1) for lead in junction.leads]
    parts = np.stack([states.u, states.v], axis=-1), np.concatenate(tails, axis=2)
    vectors = np.hstack([part.reshape(len(states), -1) for part in parts]).T
    np.testing.assert_allclose(Finite(junction, cells).at_rest() @ vectors, vectors * states.energies, atol=1e-7)
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(len(states)), atol=1e-6)


@pytest.mark.parametrize(
    "junction",
    [
        *HARD.values(),
        jb.models.dot(gamma=300, phase=0.01),  # its levels hug the edge
        jb.models.chain(21, gamma=2),
        jb.models.chain(3, gamma=1e-4, level=-2),  # narrow resonances
        jb.Junction(0.3, {"L": jb.Lead(*STUB, 0.4, [[0.2], [0], [0.6]])}),
        random_junctions.case(10)[0],  # a self-energy that diverges at the gap's edge
    ],
)
def test_the_states_are_complete_on_every_orbital(junction):
    assert InitialState(OpenSystem(to_nambu(junction))).stationary_states(1e-8).defect < 1e-6


def test_a_flat_band_at_a_band_edge_is_refused_by_name():
    diamond = jb.Lead([[0, 1, 1], [1, 0, 0], [1, 0, 0]], [[0, 0, 0], [1, 0, 0], [1, 0, 0]], 0.5, [[1], [0], [0]])
    with pytest.raises(ValueError, match="Lead 'L' has a flat band"):
        jb.bound_states(jb.Junction(0, {"L": diamond}))


def test_matrices_may_be_lists_integers_or_sparse_and_hoppings_negative():
    expected = jb.bound_states(jb.models.chain(2, gamma=1.0, lead_hopping=2.0)).energies
    leads = {"L": jb.Lead(0, -2, 1, [1, 0]), "R": jb.Lead([[0]], [[-2]], [1], scipy.sparse.csr_array([[0, -1]]))}
    found = jb.bound_states(jb.Junction(scipy.sparse.coo_matrix([[0, -1], [-1, 0]]), leads)).energies
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_equilibrium_current_is_the_slope_of_the_bound_energy_in_a_short_junction():
    def level(phase):
        return jb.bound_states(jb.models.dot(gamma=1e4, phase=phase)).energies[0]

    current = jb.equilibrium(jb.models.dot(gamma=1e4, phase=1.0)).current["L"]
    assert abs(current) == pytest.approx(2 * (level(1.001) - level(0.999)) / 0.002, rel=2e-3)
