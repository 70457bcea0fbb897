"""Wherever features meet, each entry point refuses them by name or obeys the laws.

The laws: charge is conserved; a common shift, a common phase and a moved cut change nothing; and entry points agree
wherever two of them apply. COMBINATIONS=300 runs that many seeds among the slow tests.
"""

import os
from dataclasses import replace

import jax
import numpy as np
import pytest
from referees import combinations as build
from scipy.integrate import cumulative_simpson

import jaxbdg as jb

_QUICK_AT_REST, _QUICK_IN_TIME, _ALL = 12, 1, int(os.environ.get("COMBINATIONS", "12"))
_LATE = 40.0  # by when a warm and broadened junction has forgotten its start


def seeds(quick):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(max(_ALL, quick))]


def unless_refused(case, function, *arguments, **options):
    """The result, or None after a refusal that names one of the features."""
    try:
        return function(*arguments, **options)
    except ValueError as refusal:
        assert any(word in str(refusal) for word in case.words), f"{case} is refused with: {refusal}"
        return None


def seen(state, junction, index=...):
    """The currents, and then the densities outside the electrodes, along the last axis."""
    currents = np.stack([np.asarray(state.current[name]) for name in junction.leads], axis=-1)
    return np.concatenate([currents, np.asarray(state.density)[..., build.outside_electrodes(junction)]], -1)[index]


def assert_same(first, second, junction, allowed):
    """Both were refused, or both agree."""
    assert (first is None) == (second is None)
    if first is not None:
        np.testing.assert_allclose(seen(first, junction), seen(second, junction), atol=allowed, rtol=0)


def filling_of(case, junction):
    """For the highest level, unless it has no basis of its own. Without a level it must be refused."""
    energies = jb.bound_states(junction).energies
    is_unique = len(energies) != 1 and np.diff(energies[-2:]).min(initial=1) > 1e-6
    return {"filling": {max(len(energies) - 1, 0): 0.8}} if case.filling and is_unique else {}


@pytest.mark.parametrize("seed", seeds(_QUICK_AT_REST))
def test_at_rest(seed):
    case = build.features(seed)
    junction = build.junction(case)
    other, filling = build.disguised(case, junction, {})[0], filling_of(case, junction)
    state = unless_refused(case, jb.equilibrium, junction, **filling)
    assert_same(state, unless_refused(case, jb.equilibrium, other, **filling), junction, 2e-6)
    if state is None:
        state, filling = jb.equilibrium(junction), {}
    assert sum(state.current.values()) == pytest.approx(0, abs=3e-6)

    for lead in junction.leads:
        turned = build.turned(junction, 0.1, [lead])
        own = filling if len(jb.bound_states(turned)) == len(jb.bound_states(junction)) else {}
        expected = float(jb.equilibrium(turned, **own).current[lead])
        for one in (junction, other):
            assert jb.analysis.current_phase(one, 0.1, lead=lead, **own) == pytest.approx(expected, abs=2e-6)
    if not filling:
        assert_same(state, jb.steady_state(junction), junction, 2e-6)


@pytest.mark.parametrize("seed", seeds(_QUICK_AT_REST // 2))
def test_in_a_steady_state(seed):
    case = build.features(seed)
    junction = build.junction(case)
    drive = build.drive(case, junction, is_periodic=True)
    other, its_drive = build.disguised(case, junction, drive)
    state = unless_refused(case, jb.steady_state, junction, **drive, tolerance=1e-4)
    assert_same(state, unless_refused(case, jb.steady_state, other, **its_drive, tolerance=1e-4), junction, 2e-4)
    if state is not None:
        assert "pairing" in drive or sum(state.current.values()) == pytest.approx(0, abs=3e-4)
        ((lead, bias),) = drive.get("bias", {"A": 0.0}).items()
        curve = jb.analysis.iv_curve(junction, [bias], lead=lead, **drive | {"bias": None}, tolerance=1e-4)
        assert curve.current[0] == pytest.approx(float(state.current[lead]), abs=2e-4)

    # A phase that is switched on and then held leads to the rest of the turned junction, if its levels are damped.
    held = unless_refused(case, jb.steady_state, junction, phase={"A": 0.7}, tolerance=1e-4)
    if held is not None:
        assert_same(held, jb.equilibrium(build.turned(junction, 0.7, ["A"])), junction, 2e-4)
    # In a wide normal band, a mu of its own is a bias.
    lead = junction.leads["B"]
    if lead.mu is not None and isinstance(lead, jb.WideBandLead):
        plain = replace(junction, leads={**junction.leads, "B": replace(lead, mu=None)})
        assert_same(
            jb.steady_state(plain, bias={"B": lead.mu}, tolerance=1e-4), jb.equilibrium(junction), junction, 2e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["equilibrium", "steady_state", "iv_curve"])
@pytest.mark.parametrize("seed", range(1, _ALL // 6 + 1))
def test_derivatives_by_the_junction(entry, seed):
    case = build.features(seed)
    junction = build.junction(case)
    drive, filling = build.drive(case, junction, is_periodic=True), filling_of(case, junction)

    def observed(change):
        changed = build.varied(case, junction, change)
        if entry == "iv_curve":
            return jb.analysis.iv_curve(changed, [0.83], lead="A", tolerance=1e-6).current
        options = filling | {"tolerance": 1e-8} if entry == "equilibrium" else drive | {"tolerance": 1e-5}
        state = getattr(jb, entry)(changed, **options)
        return jax.numpy.append(jax.numpy.array(list(state.current.values())), state.density)

    slopes = unless_refused(case, lambda: jax.jvp(observed, (0.0,), (1.0,))[1])
    if slopes is not None:
        np.testing.assert_allclose(slopes, (observed(1e-3) - observed(-1e-3)) / 2e-3, atol=2e-4, rtol=1e-3)


@pytest.mark.parametrize("seed", seeds(_QUICK_IN_TIME))
def test_in_time(seed):
    case = build.features(seed)
    junction = build.junction(case)
    drive, filling = build.drive(case, junction), filling_of(case, junction)
    other, its_drive = build.disguised(case, junction, drive)
    early = np.append(0, np.linspace(0.5, 2.5, 41))
    settles = case.dynes and case.is_warm and not drive.keys() & {"pairing", "terms"}  # which are ramps
    times = np.append(early, _LATE) if settles else early
    result = unless_refused(case, jb.simulate, junction, times, **drive, **filling, tolerance=2e-3)
    assert_same(
        result, unless_refused(case, jb.simulate, other, times, **its_drive, **filling, tolerance=2e-3), junction, 4e-3
    )
    if result is None:
        return
    np.testing.assert_allclose(
        seen(result, junction, 0), seen(jb.equilibrium(junction, **filling), junction), atol=2e-3
    )

    if "pairing" not in drive:  # which makes pairs of its own
        currents, densities = np.split(seen(result, junction, slice(1, len(early))), [len(junction.leads)], axis=1)
        gained = cumulative_simpson(currents.sum(axis=1), x=early[1:], initial=0)
        np.testing.assert_allclose(densities.sum(axis=1) - densities[0].sum(), gained, atol=4e-3)
    if settles:
        late = jb.steady_state(junction, **drive, tolerance=1e-3).at(_LATE)
        np.testing.assert_allclose(seen(result, junction, -1), seen(late, junction), atol=5e-3)


@pytest.mark.parametrize("seed", seeds(0)[: _ALL // 3])
def test_in_a_circuit(seed):
    case = build.features(seed)
    junction = build.junction(case)
    circuit, times = build.circuit(case, junction), np.linspace(0, 2.5, 101)
    call = build.drive(case, junction) | filling_of(case, junction) | {"tolerance": 2e-3}
    result = unless_refused(case, jb.simulate, junction, times, **call, circuit=circuit)
    if result is None:
        return
    voltage, current = np.asarray(result.voltage[circuit.lead]), np.asarray(result.current[circuit.lead])
    flux = cumulative_simpson(voltage, x=times, initial=0)
    charging = circuit.source(times) - voltage / circuit.resistance - flux / circuit.inductance - (current - current[0])
    np.testing.assert_allclose(
        circuit.capacitance * voltage, cumulative_simpson(charging, x=times, initial=0), atol=2e-3
    )
    # Its voltage is a bias like any other.
    bias = call.get("bias", {})
    call["bias"] = bias | {circuit.lead: jb.pulses.Sampled(times, voltage) + bias.get(circuit.lead, 0)}
    assert_same(result, jb.simulate(junction, times, **call), junction, 4e-3)


@pytest.mark.parametrize("seed", seeds(_QUICK_AT_REST // 3))
def test_the_admittance(seed):
    case = build.features(seed)
    junction = build.junction(case)
    filling, names = filling_of(case, junction), list(junction.leads)

    def matrix(one):
        values = jb.admittance(one, [1.3, 0.4 + 0.1j], **filling).values
        return np.array([[values[a][b] for b in names] for a in names])

    own = unless_refused(case, matrix, junction)
    if own is None:
        return
    np.testing.assert_allclose(matrix(build.disguised(case, junction, {})[0]), own, atol=3e-6)
    if case.dynes:  # a weak tone then has a steady state
        state = jb.steady_state(junction, bias={"A": jb.pulses.Sine(0.02, 1.3, np.pi / 2)}, tolerance=1e-5)
        at = np.abs(state.frequencies - 1.3).argmin()
        np.testing.assert_allclose([state.harmonics[a][at].conj() / 0.01 for a in names], own[:, 0, 0], atol=2e-3)


@pytest.mark.parametrize("seed", seeds(_QUICK_AT_REST // 3))
def test_the_noise(seed):
    case = build.features(seed)
    junction = build.junction(case)

    def noise(one, **drive):
        return float(jb.steady_state(one, **drive, tolerance=1e-4).noise["B"])

    for drive in ({}, {"bias": {"B": 0.65}, "phase": {"A": 0.3}}):
        other, its_drive = build.disguised(case, junction, drive)
        noises = unless_refused(case, noise, junction, **drive), unless_refused(case, noise, other, **its_drive)
        assert None in noises or noises[0] == pytest.approx(noises[1], rel=3e-4, abs=1e-9)
    if case.dynes and case.own_filling == "none":
        absorbed = float(jb.admittance(junction, 1e-4).values["B"]["B"].real)
        assert noise(junction) == pytest.approx(4 * junction.temperature * absorbed, rel=2e-4, abs=1e-9)


@pytest.mark.parametrize("seed", seeds(0)[: _ALL // 2])
def test_single_states(seed):
    case = build.features(seed)
    junction = build.junction(case)
    drive, times = build.drive(case, junction), [0.0, 1.0, 2.5]
    other, its_drive = build.disguised(case, junction, drive)

    def moduli(one, its_own):
        """The moduli outside the electrodes, of an electron that starts on the first site."""
        packet = np.eye(1, one.sites), np.zeros((1, one.sites))
        found = jb.evolve(one, times, initial=packet, **its_own)
        return np.hstack([abs(part[:, 0, build.outside_electrodes(junction)]) for part in (found.u, found.v)])

    own = unless_refused(case, moduli, junction, drive)
    if own is not None:
        np.testing.assert_allclose(own, moduli(other, its_drive), atol=2e-3)

    pair = [junction, build.shifted(junction, 0.3)]
    solver = unless_refused(case, jb.prepare_evolution, pair, times, **drive)
    if solver is None:
        return
    first, second = abs(solver(**drive).propagator) ** 2
    np.testing.assert_allclose(first.sum(axis=(1, 2)), second.sum(axis=(1, 2)), atol=1e-4)
    # What a filling adds to the occupations is carried by the propagator, also if the levels are damped.
    if filling := filling_of(replace(case, filling=True), junction):
        runs = [
            unless_refused(replace(case, filling=True), jb.simulate, junction, times, **drive, **own, occupations=True)
            for own in (filling, {})
        ]
        if None not in runs:
            added = runs[0].occupations - runs[1].occupations
            np.testing.assert_allclose(first @ added[0], added, atol=3e-3)


@pytest.mark.parametrize("seed", seeds(0)[: _ALL // 2])
def test_a_reduced_model(seed):
    case = build.features(seed)
    junction = build.junction(case)
    call = build.drive(case, junction) | filling_of(case, junction) | {"tolerance": 2e-3}
    times, names = np.linspace(0.5, 2.5, 5), list(junction.leads)
    few = unless_refused(case, jb.simulate, junction, times, **call, observe=names, method="reduced")
    if few is not None:
        whole = jb.simulate(junction, times, **call)
        for name in names:
            np.testing.assert_allclose(few.current[name], whole.current[name], atol=3e-3)
