"""The time and the memory of single states: long pulses, their gradients, a chevron, and ensembles."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxbdg as jb
from jaxbdg.pulses import Sine, Spline
from jaxbdg.units import GHz, ns, ueV

GAP = 180 * ueV


def qubit(transmission: float) -> jb.Junction:
    return jb.models.point_contact(transmission, gap=GAP, gamma=5 * GAP, phase=np.pi)


def report(name: str, prepare: Callable[[], tuple[Callable[[Any], Any], Any]]) -> None:
    """`prepare` returns a function and its argument."""
    started = time.process_time()
    function, argument = prepare()
    planned = time.process_time()
    program = jax.jit(function).lower(argument).compile()
    compiled = time.process_time()
    jax.block_until_ready(program(argument))
    times = planned - started, compiled - planned, time.process_time() - compiled
    megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
    print("{}: planning {:.1f} s, compiling {:.1f} s, a call {:.2f} s, {:.0f} MB".format(name, *times, megabytes))


def gradient(qubits: list[jb.Junction], duration: float) -> tuple[Callable[[Any], Any], Any]:
    """Of the mean fidelity of a flip, by 24 values of the envelope of a resonant burst."""
    carrier, guess = np.ptp(jb.bound_states(qubits[0]).energies), np.full(24, 8 / (GAP * duration))

    def drive(values: Any) -> dict[str, Any]:
        return {"L": Spline(values, 0, duration) * Sine(1.0, carrier)}

    solver = jb.prepare_evolution(qubits, [duration], phase=drive(guess))
    return jax.value_and_grad(lambda values: solver(phase=drive(values)).fidelity([[0, 1], [1, 0]]).mean()), guess


def chevron() -> tuple[Callable[[Any], Any], Any]:
    """41 tones of 100 ns."""
    carrier = np.ptp(jb.bound_states(qubit(0.97)).energies)
    times = np.linspace(0, 100 * ns, 101)
    solver = jb.prepare_evolution(qubit(0.97), times, phase={"L": Sine(0.002, carrier)}, tolerance=1e-2)
    sweep = jax.vmap(lambda frequency: abs(solver(phase={"L": Sine(0.002, frequency)}).propagator))
    return sweep, carrier + np.linspace(-0.05, 0.05, 41) * GHz


def main() -> None:
    for length in (10, 100, 1000):
        report(f"a gradient through {length} ns", lambda length=length: gradient([qubit(0.97)], length * ns))
    ensemble = [qubit(transmission) for transmission in np.linspace(0.97, 0.971, 30)]
    report("a gradient through 10 ns on 30 junctions", lambda: gradient(ensemble, 10 * ns))
    report("a chevron", chevron)


if __name__ == "__main__":
    main()
