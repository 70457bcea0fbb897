"""Seeded random junctions and drives, of three families."""

import numpy as np

import jaxbdg as jb
from referees.finite import Finite
from referees.split_step import BAND, SplitStep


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


def rough_pulse(rng, size, end, breaks):
    """What a lab's electronics deliver: steps, spikes, staircases, noise and ripple."""
    start, stop = np.sort(rng.uniform(0, end, 2))
    samples = np.linspace(0, end, rng.integers(60, 900))
    slow = size * np.sin(rng.uniform(2, 9) * samples / end)
    kind = rng.integers(7)
    if kind == 0:
        return jb.pulses.Step(size)
    if kind == 1:
        found = jb.pulses.Step(size, start, stop)
    elif kind == 2:
        found = jb.pulses.Gaussian(5 * size, stop, end * 10 ** rng.uniform(-3, -2))
    elif kind == 3:
        stairs = [jb.pulses.Step(size * rng.uniform(-0.5, 0.5), one) for one in rng.uniform(0, end, 5)]
        found = sum(stairs[1:], stairs[0])
    elif kind == 4:
        found = jb.pulses.Sampled(samples, slow + size * rng.uniform(0.02, 0.3) * rng.normal(size=len(samples)))
    elif kind == 5:
        found = jb.pulses.Sampled(samples, np.round(4 * slow / size) * size / 4)
    else:
        breaks += list(np.linspace(0, end, 200))
        return jb.pulses.Step(size) + jb.pulses.Sine(0.2 * size, rng.uniform(100, 300) / end)
    breaks += list(np.ravel(found.knots()))
    return found


def generic(rng):
    """Up to four leads of any kind, with gaps of the size of the hopping."""
    found, end, breaks = junction(rng), rng.uniform(4, 12), []
    drive = {"bias": {name: pulse(rng, end, breaks) for name in found.leads if name == "A" or rng.random() < 0.4}}
    places = {"gate": 0, "pairing": found.sites - 1, "peierls": (0, 1)}
    for kind, place in list(places.items())[: 2 + (found.sites > 1)]:
        if rng.random() < 0.3:
            drive[kind] = {place: pulse(rng, end, breaks)}
    if rng.random() < 0.2:
        drive["terms"] = [(0.5 * hermitian(rng, found.sites), pulse(rng, end, breaks))]
    return found, np.append(np.sort(end * rng.random(4) ** 2), end), drive, breaks


def wire(rng):
    """Leads of hopping 1 and a gap from 0.003 to 1, with `mu` near an edge of their band in two cases of five."""
    gap, sites = 10 ** rng.uniform(np.log10(0.003), 0), rng.integers(1, 4)
    near_edge = rng.choice([0, 4]) + rng.uniform(-1, 3) * min(gap, 0.1) * rng.choice([-1, 1])
    mu = near_edge if rng.random() < 0.4 else rng.uniform(0.2, 3.8)
    center = np.diag(2 + rng.uniform(-1, 2.5) * rng.random(sites)) - np.eye(sites, k=1) - np.eye(sites, k=-1)
    gaps = {"A": gap * np.exp(1j * rng.uniform(0, 3)) * (rng.random() < 0.6), "B": gap}
    contacts = {"A": -rng.uniform(0.4, 1) * np.eye(sites)[:1], "B": -np.eye(sites)[-1:]}
    options = {"mu": mu, "temperature": rng.uniform(0.05, 0.15)}
    kind = rng.choice(["singlet", "p-wave", "spinful"], p=[0.6, 0.2, 0.2])
    if kind == "singlet":
        leads = {name: jb.Lead(2, -1, gaps[name], contacts[name]) for name in gaps}
    elif kind == "p-wave":
        leads = {name: jb.Lead(2, -1, 0, contacts[name], hopping_gap=gaps[name]) for name in gaps}
    else:
        singlet, spin = np.array([[0, 1], [-1, 0]]), np.eye(2)
        hopping = -spin + rng.uniform(0, 0.3) * singlet
        onsite = 2 * spin + np.diag([1, -1]) * rng.uniform(0, 2) * gap
        leads = {name: jb.Lead(onsite, hopping, gaps[name] * singlet, np.kron(contacts[name], spin)) for name in gaps}
        center = np.kron(center, spin) + 0.3 * hermitian(rng, 2 * sites)
    found = jb.Junction(center, leads, **options, form="singlet" if kind == "singlet" else "general")
    return _driven(rng, found, gap, min(50, rng.uniform(3, 12) / gap))


def wide_band(rng):
    """One or two sites between wide bands, with a gap of 1."""
    sites, is_general = rng.integers(1, 3), rng.random() < 0.25
    places = [(0, 1), (0, 1)] if is_general else [0, sites - 1]
    gaps = rng.choice([0, rng.uniform(0.4, 1)]) * np.exp(1j * rng.uniform(0, 3)), 1.0
    leads = {name: jb.WideBandLead(rng.uniform(0.3, 1.5), gap, site) for name, gap, site in zip("AB", gaps, places)}
    center = hermitian(rng, 2 if is_general else sites)
    found = jb.Junction(center, leads, temperature=rng.uniform(0.1, 0.3), form="general" if is_general else "singlet")
    return _driven(rng, found, 1.0, rng.uniform(3, 6))


def _driven(rng, found, gap, end):
    size, breaks = gap * 10 ** rng.uniform(-0.7, 0.3) * rng.choice([-1, 1]), []
    kind = ["bias", "bias", "gate", "terms", "peierls"][rng.integers(4 + (found.sites > 1))]
    one = rough_pulse(rng, size, end, breaks)
    place = {"bias": "A", "gate": 0, "peierls": (0, 1)}.get(kind)
    drive = {kind: [(hermitian(rng, found.sites), one)] if place is None else {place: one}}
    return found, np.append(np.sort(end * rng.uniform(0.25, 1, 5) ** 2), end), drive, breaks


def case(seed):
    """A junction, times, a drive, and the times at which the drive may not be smooth."""
    return (generic, wire, wire, wide_band, wire)[seed % 5](np.random.default_rng(seed))


def tolerance(seed):
    return 1e-4 if seed % 4 == 3 and seed % 5 != 3 else 1e-3


def solve(junction, times, drive, breaks, band=BAND):
    if junction.temperature:
        return SplitStep(junction, times, **drive, breaks=breaks, band=band).solve()
    return Finite(junction, 500, **drive, breaks=breaks).solve(times)


def solutions(junction, times, drive, breaks):
    """Ever better ones. The first is quick, but its wide band is too narrow for a fast drive or the first moments after
    a jump, and its step too long for a spike on a phase."""
    yield solve(junction, times, drive, breaks)
    if isinstance(junction.leads["A"], jb.WideBandLead):
        yield from (solve(junction, times, drive, breaks, band) for band in (4 * BAND, 10 * BAND))
    elif junction.temperature:
        yield Finite(
            junction, int(Finite(junction, 2).speed * (times[-1] + 5 / junction.temperature)), **drive, breaks=breaks
        ).solve(times)


def doubt(junction):
    """The error of `solve`, as a wider band and a smaller step show it. Fast drives in a wide band have more."""
    return 1e-4 if isinstance(junction.leads["A"], jb.WideBandLead) else 1e-6
