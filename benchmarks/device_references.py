"""Computes device_references.json again with the referees of the tests, which share no code with jaxbdg's solvers.

It takes some minutes. The entries that it has no recipe for stay as they are, and each says where it comes from.
"""

import json
import sys
from collections.abc import Callable
from typing import Any

import device_rows as rows
import numpy as np
from strips import ns_strip
from workloads import FOLDER

import jaxbdg as jb
from jaxbdg.pulses import Spline, Step

sys.path.append(str(FOLDER.parent / "tests"))
from referees import ladder  # noqa: E402
from referees.finite import Finite  # noqa: E402
from referees.single import FiniteStates  # noqa: E402

_STEP = 1e-3  # of a central difference
_POLYNOMIAL = 5e-5  # the most that the last terms of an interpolation may add
_FINITE = "Long finite leads and DOP853"


def nodes(ends: tuple[float, float], count: int) -> np.ndarray:
    """Chebyshev's, between these ends."""
    return np.interp(np.polynomial.chebyshev.chebpts2(count), [-1, 1], ends)


def with_slopes(value: Callable[[float, np.ndarray], float], places: np.ndarray) -> dict[str, Any]:
    """`value(place, change of the pulse's values)` at each place, and its slopes along the two directions."""
    found = {"nodes": places, "value": [value(place, 0 * rows.SHAPE) for place in places]}
    for key, way in (("along", _STEP * rows.SHAPE), ("aside", _STEP * rows.ASIDE)):
        found[key] = [(value(place, way) - value(place, -way)) / (2 * _STEP) for place in places]
    return found | {"method": f"{_FINITE}, with central differences."}


def current_after_pulse(height: float, change: np.ndarray) -> float:
    bias = {"L": Spline(height * rows.SHAPE + change, 0, rows.PULSE_END)}
    return Finite(rows.PULSED_DOT, 300, bias=bias).solve([rows.PULSE_END])["current"][0, 0]


def chance_of_flip(level: float, change: np.ndarray) -> float:
    qubit, phase = rows.qubit(level), {"L": Spline(rows.SHAPE + change, 0, rows.GATE_END)}
    levels = jb.bound_states(qubit, max_energy=1.0)
    followed = FiniteStates(qubit, rows.GATE_END, phase=phase).follow([rows.GATE_END], levels)
    return abs(followed["propagator"][0, 1, 0]) ** 2


def circuit() -> dict[str, Any]:
    sources, finite = nodes(rows.SOURCES, 16), Finite(rows.SHUNTED_DOT, 60)
    solved = [finite.solve_in_circuits([rows.CIRCUIT_END], [rows.shunt(Step(source))]) for source in sources]
    return {"nodes": sources, "value": [each["voltage"][0, 0] for each in solved], "method": f"{_FINITE}."}


def long_chain() -> dict[str, Any]:
    times = np.array([0.25, 1, 2, 3, 4])
    current = Finite(rows.LONG_CHAIN, 250, bias={"L": Step(0.5)}).solve(times)["current"][:, 0]
    return {"times": times, "current": current, "method": f"{_FINITE}."}


def small_strip() -> dict[str, Any]:
    device = ns_strip(5, 6, disorder=1)._replace(end=70)  # for leads that are longer than the state at rest reaches
    found = {"size": device.potential.shape, "times": np.arange(1.0, 21), "current": device.exact_current()[:20]}
    return found | {"method": "Diagonalisation with long finite leads."}


def iv_fit() -> dict[str, Any]:
    currents = [[ladder.current(one, bias, **rows.SURROUNDINGS) for bias in rows.FIT_BIASES] for one in rows.CHANNELS]
    return {"currents": currents, "method": "Dense Green's functions on the ladder of sidebands, for each channel."}


RECIPES: dict[str, Callable[[], dict[str, Any]]] = {
    "pulses": lambda: with_slopes(current_after_pulse, nodes(rows.HEIGHTS, 12)),
    "ensemble": lambda: with_slopes(chance_of_flip, nodes(rows.LEVELS, 7)),
    "circuit": circuit,
    "long-chain": long_chain,
    "small-strip": small_strip,
    "iv-fit": iv_fit,
}


def main(*names: str) -> None:
    entries = json.loads(rows.REFERENCES.read_text())
    for name in names or RECIPES:
        found = RECIPES[name]()
        if "nodes" in found:
            last = np.polynomial.Chebyshev.fit(found["nodes"], found["value"], len(found["nodes"]) - 1).coef[-2:]
            assert np.abs(last).max() < _POLYNOMIAL, f"{name} needs more nodes: its series ends with {last}."
        entries[name] = {key: own if key == "method" else np.round(own, 8).tolist() for key, own in found.items()}
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
        rows.REFERENCES.write_text(f"{{\n{lines}\n}}\n")
        print(name, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
