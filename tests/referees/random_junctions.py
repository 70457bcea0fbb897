"""Seeded random junctions and drives."""

import numpy as np

import jaxbdg as jb


def matrix(rng, rows, columns):
    return (rng.normal(size=(rows, columns)) + 1j * rng.normal(size=(rows, columns))) / np.sqrt(rows + columns)


def hermitian(rng, size):
    found = matrix(rng, size, size)
    return (found + found.conj().T) / np.sqrt(2)


def lead(rng, sites, gapped):
    """With `gapped`, time reversal and a uniform gap keep all its states away from 0."""
    size = rng.integers(1, 4)
    onsite, hopping = 0.7 * hermitian(rng, size), matrix(rng, size, size)
    if gapped or rng.random() < 0.4:
        onsite, hopping = onsite.real, hopping.real
    if size > 1 and rng.random() < 0.3:
        hopping[0] = 0
    hopping *= rng.uniform(0.8, 2.5) / np.linalg.norm(hopping, 2)
    gap = rng.uniform(0.4, 1.2) * np.exp(2j * np.pi * rng.random())
    if not gapped:
        gap = gap * (rng.random() < 0.7) * rng.uniform(0.6, 1, size)
    touched = rng.random(sites) < 0.4
    touched[rng.integers(sites)] = True
    return jb.Lead(onsite, hopping, gap, rng.uniform(0.4, 1.2) * matrix(rng, size, sites) * touched)


def junction(rng):
    sites, cold = rng.integers(1, 4), rng.random() < 0.3
    leads = {name: lead(rng, sites, cold) for name in "ABCD"[: rng.integers(1, 5)]}
    pairing = 0.4 * matrix(rng, 1, sites)[0] if rng.random() < 0.3 else None
    temperature = 0.0 if cold else rng.uniform(0.05, 0.4)
    return jb.Junction(hermitian(rng, sites), leads, pairing=pairing, mu=rng.uniform(-1, 1), temperature=temperature)


def pulse(rng, end, breaks):
    size, start, stop = rng.uniform(0.2, 1.5) * rng.choice([-1, 1]), *np.sort(rng.uniform(0, end, 2))
    knots = np.linspace(start, stop, 5)
    breaks += list(knots)
    return [
        jb.pulses.Step(size),
        jb.pulses.Step(size, start, stop),
        jb.pulses.Sine(size, rng.uniform(0.3, 3), rng.uniform(0, 6)),
        jb.pulses.Gaussian(size, stop, rng.uniform(0.2, 1.5)),
        jb.pulses.Ramp(size, stop - start, start),
        jb.pulses.Sampled(knots, size * rng.uniform(-1, 1, 5)),
    ][rng.integers(6)]


def case(seed):
    """A junction, times, a drive, and the times at which the drive may not be smooth."""
    rng = np.random.default_rng(seed)
    found, end, breaks = junction(rng), rng.uniform(4, 12), []
    drive = {"bias": {name: pulse(rng, end, breaks) for name in found.leads if name == "A" or rng.random() < 0.4}}
    places = {"gate": 0, "pairing": found.sites - 1, "peierls": (0, 1)}
    for kind, place in list(places.items())[: 2 + (found.sites > 1)]:
        if rng.random() < 0.3:
            drive[kind] = {place: pulse(rng, end, breaks)}
    if rng.random() < 0.2:
        drive["terms"] = [(0.5 * hermitian(rng, found.sites), pulse(rng, end, breaks))]
    return found, np.append(np.sort(end * rng.random(4) ** 2), end), drive, breaks
