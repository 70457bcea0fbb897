"""CPU times of circuits, of the admittance and of the noise. Each job has its own process, without the import."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxbdg as jb
from jaxbdg.pulses import Ramp, Sampled, Sine


def timed(label: str, job: Callable[[], Any]) -> Any:
    start = time.process_time()
    result = jax.block_until_ready(job())
    print(f"{label}: {time.process_time() - start:.1f} s", flush=True)
    return result


def resonator() -> None:
    """A tunnel barrier in series with a resonator of quality 20, under a bias that sweeps 2U through its frequency."""
    frequency, quality, resistance, times = 0.1, 20, 3.0, np.linspace(0, 1000, 2001)
    leads = {"L": jb.Lead(0, -1, 0.1, [[-1, 0, 0]]), "R": jb.Lead(0, -1, 0.1, [[0, 0, -1]])}
    barrier = jb.Junction([[0, -1, 0], [-1, 2, -1], [0, -1, 0]], leads)
    capacitance, inductance = quality / (frequency * resistance), resistance / (frequency * quality)
    circuit = jb.Circuit("L", resistance=resistance, capacitance=capacitance, inductance=inductance)
    ramp = {"L": Sampled([0, 1000], [0, frequency])}
    voltage = abs(timed("resonator", lambda: jb.simulate(barrier, times, bias=ramp, circuit=circuit)).voltage["L"])
    print(f"  its voltage peaks at {voltage.max():.4f}, where 2U is {2e-3 * times[voltage.argmax()]:.2f} frequencies")


def shunted(source: Any) -> jb.Circuit:
    return jb.Circuit("L", resistance=2.0, capacitance=0.5, source=source)


def length(source: Any, end: float, **options: Any) -> None:
    """The same run twice, of which the second compiles nothing."""
    for label in ("first", "second"):
        times, junction = np.linspace(0, end, 501), jb.models.dot(**options)
        result = timed(f"{label} run", lambda: jb.simulate(junction, times, circuit=shunted(source)))  # noqa: B023
    print(f"  {result.settings['stages'][0]['steps']:,} steps")


def shapiro() -> None:
    """The mean voltages of 21 direct currents under a tone, with planning and compilation."""
    times = 4 * np.pi * (32 + np.arange(256) / 16)

    def circuit(current: Any) -> jb.Circuit:
        return shunted(Ramp(current, 20.0) + Sine(0.3, 0.5))

    def sweep() -> Any:
        solver = jb.prepare(jb.models.dot(dynes=0.05), times, circuit=circuit(0.6), tolerance=1e-2)
        mean = jax.vmap(lambda current: solver(circuit=circuit(current), warn=False).voltage["L"].mean())
        return jax.jit(mean)(np.linspace(0, 0.6, 21))

    print(f"  2U / frequency: {(4 * np.asarray(timed('Shapiro steps', sweep))).round(3).tolist()}")


def response() -> None:
    """Spectra of 300 real frequencies, and the noise along a curve of 100 biases."""
    for temperature in (0.0, 0.1):
        dot = jb.models.dot(phase=2.0, temperature=temperature)
        timed(f"admittance at T = {temperature}", lambda dot=dot: jb.admittance(dot, np.linspace(0.011, 3, 300)))
    curve = jb.analysis.iv_curve(jb.models.point_contact(0.5), np.linspace(0.1, 2.5, 100))
    timed("noise", lambda: curve.noise)


LOCKED = Ramp(0.6, 20.0) + Sine(0.3, 0.5)  # on the third Shapiro step
JOBS: dict[str, Callable[[], None]] = {
    "resonator": resonator,
    "shapiro": shapiro,
    "response": response,
    "locked_500": lambda: length(LOCKED, 500, dynes=0.05),
    "locked_5000": lambda: length(LOCKED, 5000, dynes=0.05),
    "running_500": lambda: length(0.5, 500),
    "running_5000": lambda: length(0.5, 5000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(JOBS), help=f"of the jobs, among {list(JOBS)}; by default all")
    names = parser.parse_args().names
    if len(names) == 1:
        print(names[0])
        return JOBS[names[0]]()
    for name in names:
        subprocess.run([sys.executable, __file__, name], check=True)


if __name__ == "__main__":
    main()
