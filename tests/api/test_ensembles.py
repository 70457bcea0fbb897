"""A list of junctions gives what each gives alone, from one program."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.pulses import Ramp, Sine, Step

slow = pytest.mark.slow
# The first has no entry on its site, and the last another gap, so their entries and their fits differ in number.
DOTS = [
    jb.models.dot(level=level, gap=gap, phase=2.0, temperature=0.1) for level, gap in ((0, 1), (0.3, 1), (0.5, 0.6))
]
TIMES = [1.0, 4.0]


def member(result, k):
    return jax.tree.map(lambda leaf: leaf[k], result)


def loops(function, *arguments):
    return str(jax.make_jaxpr(function)(*arguments)).count("name=_scan")


@slow
def test_evolutions_gain_a_first_axis_and_keep_their_junctions():
    drive = {"phase": {"L": Sine(0.5, 0.9)}}
    solver = jb.prepare_evolution(DOTS, TIMES, **drive, tolerance=1e-4)
    plain, traced = solver(**drive), jax.jit(lambda size: solver(phase={"L": Sine(size, 0.9)}))(0.5)
    np.testing.assert_allclose(plain.propagator, traced.propagator, atol=1e-12)
    assert plain.error.shape == (3, 2) and plain.fidelity(np.eye(2), rotating=True).shape == (3, 2)
    assert solver.junction == tuple(DOTS) and "3 junctions" in repr(solver)
    for k, dot in enumerate(DOTS):
        alone, own = jb.evolve(dot, TIMES, **drive, tolerance=1e-6), member(traced, k)
        assert own.junction is dot and len(own.plot().lines) == 2
        for name in ("propagator", "u", "v", "energies"):
            np.testing.assert_allclose(getattr(own, name), getattr(alone, name), atol=1e-4)
    assert loops(lambda size: solver(phase={"L": size}).u, 0.1) == 1
    with pytest.raises(ValueError, match="ensemble"):
        plain.plot()


@slow
@pytest.mark.parametrize("method", ["contour", "states"])
def test_results_gain_a_first_axis_and_have_gradients(method, tmp_path):
    options = {"occupations": True, "filling": {1: 0.7}, "operators": {"n": np.eye(1)}, "method": method}
    solver = jb.prepare(DOTS, TIMES, bias={"L": 0.8}, **options, tolerance=3e-3)
    result = solver(bias={"L": 0.8})
    for k, dot in enumerate(DOTS):
        alone, own = jb.simulate(dot, TIMES, bias={"L": 0.8}, **options), member(result, k)
        for seen in (lambda r: r.current["L"], lambda r: r.bound.occupations, lambda r: r.operators["n"]):
            np.testing.assert_allclose(seen(own), seen(alone), atol=3e-3)
    member(result, 2).save(tmp_path / "last.npz")
    assert abs(jb.load(tmp_path / "last.npz").junction.leads["R"].gap) == pytest.approx(0.6)

    def currents(bias):
        return solver(bias={"L": bias}).current["L"][:, -1]

    values, slopes = jax.jit(lambda bias: jax.jvp(currents, (bias,), (1.0,)))(0.8)
    np.testing.assert_allclose(values, result.current["L"][:, -1], atol=1e-10)
    np.testing.assert_allclose(slopes, (currents(0.8001) - currents(0.7999)) / 2e-4, atol=1e-6)
    assert loops(lambda bias: solver(bias={"L": bias, "R": -bias}).density, 0.1) == 1


@slow
def test_members_that_no_program_can_share_are_still_right_under_traced_jumps():
    wide = jb.models.dot(level=0.3, phase=2.0, lead_hopping=None)
    junctions = [DOTS[1], replace(wide, leads={**wide.leads, "L": replace(wide.leads["L"], dynes=0.1)}), DOTS[2]]
    solver = jb.prepare_evolution(junctions, TIMES, gate={0: Step(0.5, 0.5, 2.0)})
    found = jax.jit(lambda stop: solver(gate={0: Step(0.5, 0.5, stop)}).propagator)(2.3)
    for junction, own in zip(junctions, found):
        alone = jb.evolve(junction, TIMES, gate={0: Step(0.5, 0.5, 2.3)}, tolerance=1e-5)
        np.testing.assert_allclose(own, alone.propagator, atol=1e-3)


@slow
def test_each_member_may_have_its_own_target():
    targets = [replace(dot, hamiltonian=dot.hamiltonian + 0.2) for dot in DOTS[:2]]
    drive = {"gate": {0: Ramp(0.2, 2.0)}}
    found = jb.prepare_evolution(DOTS[:2], TIMES, **drive, target=targets)(**drive).propagator
    np.testing.assert_allclose(found[1], jb.evolve(DOTS[1], TIMES, **drive, target=targets[1]).propagator, atol=2e-3)
    with pytest.warns(jb.AccuracyWarning, match="at none of the times"):
        jb.prepare_evolution(DOTS[:2], TIMES, **drive, target=targets[0])(**drive)


@pytest.mark.parametrize(
    ("prepare", "junctions", "words"),
    [
        (jb.prepare, [], "empty list"),
        (jb.prepare, [DOTS[0], jb.models.chain(2)], r"junction\[1\] differs from junction\[0\] in its sites: 2 for 1"),
        (jb.prepare, [jb.models.chain(2), jb.models.chain(2, hopping=0.0)], "in its bonds"),
        (jb.prepare_evolution, [DOTS[0], jb.models.dot(level=9.0, lead_hopping=3.0)], "in its number of levels"),
    ],
)
def test_junctions_of_different_shapes_are_refused(prepare, junctions, words):
    with pytest.raises(ValueError, match=words):
        prepare(junctions, TIMES)
