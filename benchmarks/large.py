"""Devices of real size: beside tkwant, beside kwant, and as they grow. Each measurement has a process of its own."""

import argparse
import json
import warnings
from typing import Any

import numpy as np
import scipy.sparse
import threadpoolctl
from strips import DEVICES, Strip, ns_strip
from workloads import in_new_process, timed, whole

import jaxbdg as jb

# The length, the width and the duration of the disordered strip.
AT_REST = (10, 10, 0), (100, 10, 0), (1000, 10, 0), (100, 30, 0)
IN_TIME = (10, 10, 100), (100, 10, 100), (1000, 10, 100), (100, 20, 100), (100, 30, 100), (10, 10, 300), (10, 10, 1000)
GROWTH = {"scattering": AT_REST, "phases": AT_REST, "equilibrium": AT_REST, "levels": AT_REST, "transient": IN_TIME}


def junction(device: Strip, left_gap: complex = 0) -> jb.Junction:
    hopping, ends = np.diag(device.along), scipy.sparse.eye(device.potential.size, format="csr")
    left = jb.Lead(device.cell, hopping, left_gap, hopping @ ends[: len(hopping)])
    right = jb.Lead(device.cell, hopping, device.gap, hopping @ ends[-len(hopping) :])
    return jb.Junction(device.hamiltonian(), {"L": left, "R": right}, temperature=device.temperature)


def simulated(device: Strip) -> dict[str, Any]:
    observe = ["L"] if device.is_observed else None
    result = jb.simulate(junction(device), 1.0 + np.arange(device.end), bias={"L": device.bias}, observe=observe)
    behind, ahead = (tuple(np.arange(len(device.along)) + x * len(device.along)) for x in (device.cut - 1, device.cut))
    return {"current": (result.bond_current(behind, ahead) if device.cut else result.current["L"]).tolist()}


def grown(task: str, length: str, width: str, end: str) -> dict[str, Any]:
    """What is stationary has superconductors on both sides, but for the scattering matrix."""
    device = ns_strip(int(length), int(width), disorder=1)._replace(end=int(end))
    sns = junction(device, device.gap * np.exp(1j))
    tasks = {
        "scattering": lambda: jb.scattering_matrix(junction(device), 0.05),
        "equilibrium": lambda: jb.equilibrium(sns),
        "phases": lambda: jb.analysis.current_phase(sns, np.arange(30) / 10),
        "levels": lambda: jb.bound_states(sns, max_energy=30 / device.potential.size),
        "transient": lambda: simulated(device),
    }
    return {"cpu": timed(tasks[task])[0]}


def beside_tkwant(names: list[str], python: str | None) -> None:
    for name in names:
        device, ours = DEVICES[name], in_new_process("large.py", "--here", name)
        exact = device.exact_current()
        print(f"{name}: {whole(ours)}, error {np.abs(ours['current'] - exact).max() / device.unit:.1e}", flush=True)
        if python:
            theirs = in_new_process("run_tkwant_strip.py", name, python=python)
            if "current" in theirs:
                cpu, remark = theirs["process_cpu"], f"error {np.abs(theirs['current'] - exact).max():.1e}"
            else:
                cpu, remark = theirs["extrapolated_cpu"], "EXTRAPOLATED from {sample} of {states}".format(**theirs)
            print(f"  tkwant: {cpu:.0f} s CPU, {remark}, {cpu / ours['process_cpu']:.1f} times as much", flush=True)


def ribbons() -> dict[str, tuple[Any, float]]:
    """Both are 20 wide and 20 long, and disordered. Each comes with an energy."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its optional parts
        import kwant

    one, x, y, z = np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
    honeycomb, square = kwant.lattice.honeycomb(norbs=1), kwant.lattice.square(norbs=4)
    mixings = {(1, 0): np.kron(z, x), (0, 1): np.kron(one, y)}
    inverted = [
        (kwant.builder.HoppingKind(k, square), 0.5j * m - np.kron(one, z + one / 10)) for k, m in mixings.items()
    ]
    models = {
        "graphene": (honeycomb, np.zeros((1, 1)), [(honeycomb.neighbors(), -1)], 0.4),
        "BHZ": (square, np.kron(one, 3 * z + 0.4 * one), inverted, 1.5),
    }
    found, rng = {}, np.random.default_rng(0)
    for name, (lattice, onsite, hoppings, energy) in models.items():
        system, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
        lead[lattice.shape(lambda at: 0 <= at[1] < 20, (0, 0))] = onsite
        for site in lattice.shape(lambda at: min(at) >= 0 and max(at) < 20, (0, 0))():
            system[site] = onsite + rng.uniform(-0.5, 0.5) * np.eye(len(onsite))
        for kind, hopping in hoppings:
            system[kind] = lead[kind] = hopping
        system.attach_lead(lead)
        system.attach_lead(lead.reversed())
        found[name] = system.finalized(), energy
    return found


def beside_kwant() -> None:
    for name, (system, energy) in ribbons().items():
        import kwant

        device, found = jb.from_kwant(system, form="general")[0], {}
        with threadpoolctl.threadpool_limits(1):  # threads only add to kwant's CPU time
            ours = timed(lambda: found.update(ours=jb.scattering_matrix(device, energy)))[0]  # noqa: B023
            theirs = timed(lambda: found.update(theirs=kwant.smatrix(system, energy)), 3)[0]  # noqa: B023
        blocks = [(found["ours"].block(str(i), str(j)), found["theirs"].submatrix(i, j)) for i, j in np.ndindex(2, 2)]
        off = max(np.abs(np.subtract(*np.linalg.svd(pair, compute_uv=False))).max() for pair in blocks)
        print(f"{name}, {device.sites} orbitals: {ours:.2f} s, kwant {theirs:.2f} s, singular values within {off:.0e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(DEVICES)}, kwant and growth")
    parser.add_argument("--tkwant", metavar="PYTHON", help="the Python of an environment from install_tkwant.sh")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    names = flags.names or ["cavity", "strip", "disordered"]
    if flags.here:
        print(json.dumps(simulated(DEVICES[names[0]]) if names[0] in DEVICES else grown(*names)))
        return
    beside_tkwant([name for name in names if name not in ("kwant", "growth")], flags.tkwant)
    if "kwant" in names:
        beside_kwant()
    for task, sizes in GROWTH.items() if "growth" in names else ():
        for size in sizes:
            found = in_new_process("large.py", "--here", task, *size)
            print(f"{task}, {size}: {found['cpu']:.1f} s CPU, {found['peak_gb']:.2f} GB", flush=True)


if __name__ == "__main__":
    main()
