"""Solvers that were prepared for one drive, and seeded other drives for them: some like it, and some far from it."""

import functools

import jax
import numpy as np

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Ramp, Sampled, Sine, Spline, Step

END = 12.0
GRID, WAVE = np.linspace(0, END, 49), np.sin(np.linspace(1, 6, 10))
QUBIT = jb.models.point_contact(0.97, gamma=5.0, phase=np.pi)
# The junction, the number of outputs, the driven place, the prepared pulse, and further options.
PREPARED = [
    (jb.models.dot(phase=1.0), 25, "gate", 0, Gaussian(1.0, 6.0, 1.5), {}),
    (jb.models.dot(), 61, "bias", "L", Step(1.0), {}),
    (jb.models.dot(level=0.3, lead_hopping=3.0), 13, "bias", "L", Ramp(0.5, 3.0), {}),
    (jb.models.dot(gamma=0.4, phase=2.0), 4, "phase", "L", Spline(0.6 * WAVE, 0, END), {"occupations": True}),
    (QUBIT, 25, "phase", "L", Sine(0.2, 0.35), None),  # single states
    (jb.models.chain(3, gamma=2.0), 25, "bias", "L", Step(0.6, 1.0, 7.0), {}),
    (jb.models.dot(gap=(0, 1), temperature=0.05), 25, "gate", 0, Sampled(GRID, np.sin(GRID / 2)), {}),
    (jb.models.dot(level=0.2, lead_hopping=2.0), 7, "gate", 0, Sine(0.5, 1.2), None),
    (jb.models.dot(lead_hopping=2.0, phase=2.0), 25, "bias", "L", Sine(0.4, 1.0), {"method": "states"}),
    (jb.models.dot(), 25, "circuit", "L", Ramp(0.4, 4.0), {}),
]


def drive(seed, pulse):
    _, _, kind, place, *_ = PREPARED[seed % len(PREPARED)]
    if kind == "circuit":
        return {"circuit": jb.Circuit(place, resistance=2.0, capacitance=0.5, source=pulse)}
    return {kind: {place: pulse}}


@functools.cache
def _solver(number):
    junction, outputs, _, _, pulse, options = PREPARED[number]
    prepare = jb.prepare_evolution if options is None else jb.prepare
    return prepare(junction, np.linspace(0, END, outputs), **drive(number, pulse), **options or {})


def solver(seed):
    return _solver(seed % len(PREPARED))


def is_alike(seed):
    return seed // len(PREPARED) % 3 == 0


def pulse(seed):
    rng = np.random.default_rng(seed)
    _, _, kind, _, prepared, _ = PREPARED[seed % len(PREPARED)]

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    if is_alike(seed):
        if isinstance(prepared, Sampled):
            return Sampled(GRID, prepared.values * rng.uniform(0.5, 1.2) + 0.03 * rng.normal(size=len(GRID)))
        return jax.tree.map(lambda leaf: leaf * rng.uniform(0.7, 1.15, np.shape(leaf)), prepared)
    size, time = (
        between(0.05, 4) * rng.choice([-1, 1]) / (1 if kind in ("bias", "gate") else 3),
        rng.uniform(0, END - 2),
    )
    samples = np.linspace(0, END, 200)
    other = [
        Sine(size, between(0.3, 200)),
        Gaussian(size, time, between(0.003, 2)),
        Step(size, time * rng.integers(2), time + between(0.02, 5)),
        Ramp(size, between(0.02, 6), time),
        Spline(size * rng.normal(size=30), 0, END),
        Sampled(samples, size * (np.sin(samples / 2) + between(0.003, 0.3) * rng.normal(size=200))),
    ][rng.integers(6)]
    return other + prepared * rng.integers(2)


def measured(result):
    """All that the tolerance bounds, with the times first. The junctions have the gap 1."""
    if isinstance(result, jb.Evolution):
        parts = [result.propagator, result.u, result.v]
    else:
        parts = [*result.current.values(), result.density, result.pairing, result.bond_currents]
        parts += [*result.voltage.values(), *([] if result.occupations is None else [result.occupations])]
    return jax.numpy.concatenate([part.reshape(len(result.times), -1) for part in parts], axis=1)


def right(seed):
    """The same from a run that is planned for this drive, with a fifth of the tolerance."""
    junction, outputs, *_, options = PREPARED[seed % len(PREPARED)]
    run, options = (jb.evolve, {}) if options is None else (jb.simulate, options | {"method": "auto"})
    return measured(run(junction, np.linspace(0, END, outputs), **drive(seed, pulse(seed)), **options, tolerance=2e-4))
