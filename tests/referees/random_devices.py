"""Seeded devices with a drive and a few observables, which are small enough for every method."""

from typing import NamedTuple

import numpy as np

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Ramp, Sine, Step

KINDS = "strip", "mixing", "spin", "majorana", "long", "wide band", "electrode", "three leads", "normal", "both turned"
_X, _Y, _Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


class Device(NamedTuple):
    kind: str
    junction: jb.Junction
    times: np.ndarray
    arguments: dict  # the drive, the operators and what is observed

    def observed(self, result):
        """All that is observed as (times, observables), in the units of the tolerance."""
        unit, operators = result.settings["energy_scale"], self.arguments["operators"]
        return np.column_stack([
            result.operators[name] / abs(operators[name]).max() if name in operators else result.current[name] / unit
            for name in self.arguments["observe"]
        ])  # fmt: skip


def _cells(kind, rng, gap):
    """The on-site block and the hopping of a slice, and the pairing on it and to the next one for a gap of 1."""
    if kind == "majorana":
        return rng.uniform(-1, 1) * np.eye(1), -np.eye(1), np.zeros((1, 1)), np.eye(1)
    if kind == "spin":
        cell = rng.uniform(0.5, 1.5) * np.eye(2) + rng.uniform(0, 0.6) * gap * _X
        return cell, -np.eye(2) + 0.3j * _Y, 1j * _Y, np.zeros((2, 2))
    width = {"strip": rng.integers(2, 4), "mixing": 2, "normal": 2}.get(kind, 1)
    cell = rng.uniform(0, 1.2) * np.eye(width) - np.eye(width, k=1) - np.eye(width, k=-1)
    hopping = -np.diag(np.exp(0.4j * np.arange(width)) * [1, 0.8]) if kind == "mixing" else -np.eye(width)
    return cell, hopping, np.eye(width), np.zeros((width, width))


def _pulse(rng, size, end):
    shapes = [
        Step(size),
        Step(size, start=0.1 * end, stop=0.55 * end),
        Ramp(size, 0.3 * end),
        Gaussian(size, 0.4 * end, 0.08 * end),
        Sine(size, rng.uniform(10, 30) / end),
    ]
    return shapes[rng.integers(len(shapes))]


def device(seed):
    """Its kind follows from the seed. Half are at T = 0, and half have two drives."""
    rng, kind = np.random.default_rng([27, seed]), KINDS[seed % len(KINDS)]
    gap, length = rng.uniform(0.1, 0.4), int(rng.integers(3, 6))
    cell, hopping, on_site, to_next = _cells(kind, rng, gap)
    width, forward = len(cell), np.kron(np.eye(length, k=1), hopping)
    center = (
        np.kron(np.eye(length), cell) + forward + forward.conj().T + np.diag(rng.uniform(-0.5, 0.5, length * width))
    )
    slices = np.arange(length * width).reshape(length, width)
    is_paired = kind in ("long", "both turned", "electrode") or rng.random() < 0.5
    gaps = {"L": gap * np.exp(1j * rng.uniform(0, 6)) * is_paired, "R": gap, "P": gap * rng.integers(2)}
    places = {"L": 0, "R": length - 1} | ({"P": 1} if kind == "three leads" else {})

    leads, dynes = {}, 0.05 * gap * (rng.random() < 0.2)
    for name, place in places.items():
        own, outward = gaps[name] * (kind != "normal"), hopping.conj().T if name == "L" else hopping
        if kind == "wide band" or name == "P":
            leads[name] = jb.WideBandLead(rng.uniform(0.5, 1.5), own, slices[place], dynes=dynes)
        else:
            coupling = rng.uniform(0.6, 1) * outward.conj().T @ np.eye(length * width)[slices[place]]
            leads[name] = jb.Lead(cell, outward, own * on_site, coupling, hopping_gap=own * to_next / 2, dynes=dynes)
    pairing, electrodes = 0 * center + 0j, {}
    if kind == "electrode":
        pairing[0, 0], electrodes = gaps["L"], {"L": [0], "R": [length - 1]}
    form, temperature = "general" if kind in ("spin", "majorana") else "singlet", rng.uniform(0.05, 0.3) * gap
    junction = jb.Junction(
        center,
        leads,
        pairing=pairing,
        temperature=temperature * (seed // len(KINDS) % 2),
        form=form,
        electrodes=electrodes,
    )

    end = 500.0 if kind == "long" else rng.uniform(8, 16) / gap
    size, gated = rng.uniform(0.2, 0.8) * gap * rng.choice([-1, 1]), tuple(slices[1:-1].ravel().tolist())
    term = np.zeros_like(center)
    term[slices[1, 0], slices[-2, -1]] = term[slices[-2, -1], slices[1, 0]] = 0.7
    drives = [
        ("bias", {"L": _pulse(rng, size, end)}),
        ("gate", {gated: _pulse(rng, rng.uniform(-1, 1) * gap, end)}),
        ("phase", {"R": Sine(rng.uniform(0.2, 1), rng.uniform(0.3, 1) * gap) if rng.random() < 0.7 else 0.3}),
        ("terms", [(term, _pulse(rng, size, end))]),
    ]
    chosen = rng.choice(len(drives), rng.integers(1, 3), replace=False, p=[0.5, 0.25, 0.17, 0.08])
    arguments = dict(drives[k] for k in chosen)
    if kind == "long":
        arguments = {"bias": {"L": size}}
    if kind == "both turned":
        arguments = {"bias": {"L": size / 2, "R": _pulse(rng, -size / 2, end)}}
    operator = np.kron(np.diag(np.arange(length) == 1), _Z if kind == "spin" else np.eye(width))
    observe = [["L"], ["R"], ["L", "R"], ["L", "slice"]][rng.integers(4)]
    return Device(
        kind, junction, np.linspace(0, end, 41), arguments | {"operators": {"slice": operator}, "observe": observe}
    )
