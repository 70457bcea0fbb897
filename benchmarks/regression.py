"""Thirty calls that span the methods and the features of a transient, against what an earlier version gave and took.

Each has a process of its own. It fails if a value has moved by more than twice the tolerance, which bounds the error
of either version. Times compare only on one machine: store them there with --store, with the earlier version installed.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from workloads import FOLDER, in_new_process

STORED, ALLOWED = FOLDER / "regression.json", 2e-3


def calls() -> dict[str, Callable[[], Any]]:
    """Each call by its name. It returns a few real numbers."""
    import jax

    import jaxbdg as jb
    from jaxbdg.models import chain, dot, kitaev, point_contact, rashba
    from jaxbdg.pulses import Gaussian, Ramp, Sine, Spline, Step

    times, step, values = np.linspace(0, 20, 41), {"bias": {"L": 0.6}}, np.array([0.3, 0.7, 0.2, -0.4, 0.5])
    wide, lattice = dot(level=0.2, phase=1.0), dot(level=0.2, phase=1.0, lead_hopping=5.0)
    wire, qubit = chain(12, gamma=2.0, lead_hopping=5.0), point_contact(0.9, gamma=5.0, phase=np.pi)
    shunt = jb.Circuit("L", resistance=2.0, capacitance=0.5, source=0.5)

    def current(junction: jb.Junction, **arguments: Any) -> Callable[[], Any]:
        return lambda: jb.simulate(junction, times, **arguments).current["L"][10::10]

    def prepared(transform: Callable[[Any], Any], numbers: np.ndarray) -> Any:
        solver = jb.prepare(wide, times, bias={"L": Spline(values, 0, 20)})
        return jax.jit(transform(lambda own: solver(bias={"L": Spline(own, 0, 20)}).current["L"].mean()))(numbers)

    tone, qubits = {"L": Sine(0.2, 0.6)}, [qubit, point_contact(0.8, gamma=5.0, phase=np.pi)]
    return {
        "wide": current(wide, **step),
        "lattice": current(lattice, **step),
        "warm": current(dot(temperature=0.2, gap=(1.0, 0.0)), **step),
        "tight": current(wide, **step, tolerance=1e-5),
        "single": current(lattice, **step, precision="single"),
        "switches": current(wide, bias={"L": Step(0.8, 2.0, 9.0), "R": Step(-0.3, 5.0)}),
        "flux": current(lattice, phase={"L": Spline(values, 0, 20)}),
        "gate": current(wire, gate={5: Gaussian(0.8, 6.0, 2.0)}),
        "all_gates": current(wire, gate={site: Sine(0.02 * site, 0.5) for site in range(12)}),
        "pairing": current(wide, pairing={0: Ramp(0.4, 5.0)}),
        "occupations": lambda: jb.simulate(wide, times, phase={"L": Sine(0.3, 1.2)}, occupations=True).occupations[-1],
        "dynes": current(dot(phase=2.0, dynes=0.05), **step, filling={1: 1.0}),
        "chain": current(wire, **step),
        "observed": current(wire, **step, observe=["L"]),
        "kitaev": current(kitaev(4), **step),
        "rashba": current(rashba(2, hopping=2.0, spin_orbit=1.5, zeeman=0.5, mu=2.0), **step),
        "parts": current(chain(40, gap=0.0, lead_hopping=1.0, temperature=0.05), **step),
        "states": current(lattice, **step, method="states"),
        "states_chain": current(wire, **step, method="states"),
        "banded": current(chain(90, gamma=2.0, lead_hopping=1.0), **step, method="states"),
        "reduced": current(chain(60, gamma=2.0, lead_hopping=1.0), **step, observe=["L"], method="reduced"),
        "hubbard": current(wide, **step, interaction=jb.Hubbard(-1.0)),
        "hubbard_chain": current(wire, **step, interaction=jb.Hubbard(-0.5)),
        "circuit": current(wide, circuit=shunt),
        "green": lambda: abs(jb.green_functions(lattice, [1.0, 4.0], **step).lesser),
        "evolve": lambda: abs(jb.evolve(qubit, [20.0], phase=tone).propagator),
        "ensemble": lambda: abs(jb.prepare_evolution(qubits, [20.0], phase=tone)(phase=tone).propagator),
        "jit": lambda: prepared(lambda function: function, values),
        "grad": lambda: prepared(jax.grad, values),
        "vmap": lambda: prepared(jax.vmap, np.outer(np.linspace(0.5, 1, 16), values)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of the calls; by default all")
    parser.add_argument("--store", action="store_true", help="keep what the installed version gives and takes")
    parser.add_argument("--here", action="store_true", help="make one call in this process, and print its values")
    flags, known = parser.parse_args(), calls()
    if flags.here:
        started = time.process_time()
        values = np.asarray(known[flags.names[0]](), float).ravel()
        print(json.dumps({"values": values.round(7).tolist(), "cpu": round(time.process_time() - started, 1)}))
        return

    stored, moved = json.loads(STORED.read_text()) if STORED.exists() else {}, []
    for name in flags.names or known:
        run = in_new_process("regression.py", name, "--here")
        now = {"values": run["values"], "cpu": run["cpu"], "gigabytes": round(run["peak_gb"], 2)}
        if flags.store:
            stored[name] = now | {"version": sys.modules["jaxbdg"].__version__}
            STORED.write_text(
                "{\n" + ",\n".join(f' "{key}": {json.dumps(own)}' for key, own in stored.items()) + "\n}\n"
            )
        then = stored[name]
        change = np.abs(np.subtract(now["values"], then["values"])).max()
        moved += [] if change <= ALLOWED else [name]
        print(
            f"{name}: {now['cpu']} s and {now['gigabytes']} GB, against {then['cpu']} s and {then['gigabytes']} GB in "
            f"{then['version']}. Values differ by {change:.0e}.",
            flush=True,
        )
    if moved:
        sys.exit(f"Values have moved: {', '.join(moved)}.")


if __name__ == "__main__":
    main()
