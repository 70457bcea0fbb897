"""The rows of device.py, and the process that measures one of them: `device_rows.py NAME [--small]`.

It prints one line of JSON after its first call, waits for a line of input, and prints another after its later calls.
"""

import functools
import json
import math
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from large import junction as strip_junction
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import least_squares
from strips import ns_strip
from workloads import FOLDER, LEAD_HOPPING, NAMES, workload

import jaxbdg as jb
from jaxbdg.pulses import Sine, Spline

REFERENCES = FOLDER / "device_references.json"
_REPEATS, _PATIENCE = 5, 1.0  # later calls, of which none starts after so many seconds

# A batch varies one number within a range, on which its reference is a polynomial. So every element is checked.
SHAPE = 0.5 * (0.6 + np.sin(np.arange(24) / 1.5))  # the values of a pulse, which its height multiplies
ASIDE = 0.1 * np.cos(np.arange(24) ** 2)  # another direction among them, along which a gradient is checked
HEIGHTS, PULSE_END = (0.5, 1.0), 10.0
LEVELS, GATE_END = (0.3, 0.4), 25.0
SOURCES, CIRCUIT_END = (0.4, 0.6), 6.0
CHANNELS, FIT_BIASES = (0.72, 0.31, 0.08), np.linspace(0.55, 2.6, 12)
SURROUNDINGS: dict[str, Any] = {"temperature": 0.05, "dynes": 0.01}  # of those channels, whose gap is 1

PULSED_DOT = jb.models.dot(level=0.2, lead_hopping=LEAD_HOPPING)
SHUNTED_DOT = jb.models.dot(lead_hopping=3.0, temperature=0.1)
LONG_CHAIN = jb.models.chain(210, gamma=2.0, lead_hopping=LEAD_HOPPING)


def qubit(level: float, phase: float = 2.8) -> jb.Junction:
    """Away from the phase π, a flux pulse and its negative act differently."""
    return jb.models.dot(level=level, gamma=2.0, phase=phase, lead_hopping=3.0)


def shunt(source: Any) -> jb.Circuit:
    return jb.Circuit("L", resistance=2.0, capacitance=0.5, source=source)


class Job(NamedTuple):
    """What a user would call again and again."""

    call: Callable[[], Any]
    error: Callable[[Any], float]  # of what that returns, as a share of what is allowed
    operations: Callable[[], float]  # in its matrix products


def operations(jaxpr: Any) -> float:
    """The real multiplications and additions in a program's matrix products, on the default device.

    It is a lower bound: a loop of unknown length counts once, and what a CPU may skip does not count.
    """
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            left, product = equation.invars[0].aval, equation.outvars[0].aval
            depth = math.prod(left.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
            total += (8 if product.dtype.kind == "c" else 2) * depth * product.size
        inner = [operations(each) for each in jaxprs_in_params(equation.params)]
        if equation.params.get("branches_platforms"):  # first the form for a CPU, and last that for a card
            total += inner[0 if jax.default_backend() == "cpu" else -1]
        elif equation.primitive.name == "cond":
            total += min(inner)
        else:
            total += equation.params.get("length", 1) * max(inner, default=0)
    return total


def compiled(function: Callable[[Any], Any], argument: Any, error: Callable[[Any], float]) -> Job:
    call = functools.partial(jax.jit(function), jax.device_put(argument))
    return Job(call, error, lambda: operations(jax.make_jaxpr(call)().jaxpr))


def stored(name: str) -> dict[str, np.ndarray]:
    return {key: np.array(value) for key, value in json.loads(REFERENCES.read_text())[name].items()}


def off(found: Any, expected: Any, allowed: Any = 1e-3) -> float:
    """The largest deviation, as a share of what is allowed. By default that is the default tolerance."""
    return float(np.max(np.abs(np.asarray(found) - expected) / allowed))


def between(reference: dict[str, np.ndarray], key: str) -> BarycentricInterpolator:
    return BarycentricInterpolator(reference["nodes"], reference[key])


def readme(is_small: bool) -> Job:
    """The README's `simulate`. A later call plans again, so its products are counted on a prepared solver."""
    reference, times = stored("readme"), 0.1 * np.arange(201 if is_small else 501)
    arguments, bias = (jb.models.dot(), times), {"L": 1.0}
    return Job(
        lambda: jb.simulate(*arguments, bias=bias).current["L"],
        lambda current: off(np.interp(reference["times"], times, current), reference["current"]),
        lambda: operations(jax.make_jaxpr(functools.partial(jb.prepare(*arguments, bias=bias), bias=bias))().jaxpr),
    )


def stepped(junction: jb.Junction, bias: float, times: Any, expected: Any, unit: float = 1.0, **options: Any) -> Job:
    """The current after a step of the bias, from a prepared solver under `jit`."""
    solver = jb.prepare(junction, times, bias={"L": bias}, **options)
    allowed = unit * solver.settings["tolerance"]
    return compiled(lambda u: solver(bias={"L": u}, warn=False).current["L"], bias, lambda j: off(j, expected, allowed))


def against_tkwant(name: str, is_small: bool) -> Job:
    case = workload(name)
    junction = jb.models.chain(case["sites"], gamma=case["gamma"], lead_hopping=LEAD_HOPPING)
    current = case["current"][: 3 if is_small else None]
    return stepped(junction, case["bias"], 1.0 + np.arange(len(current)), current)


def long_chain(is_small: bool) -> Job:
    """Real rows on 210 sites, as in the paper."""
    reference, some = stored("long-chain"), slice(1 if is_small else None)
    options = {"method": "states", "tolerance": 1e-2 if is_small else 1e-3}
    return stepped(LONG_CHAIN, 0.5, reference["times"][some], reference["current"][some], **options)


def strip(is_small: bool) -> Job:
    """One current of a disordered strip, by the reduced method."""
    reference = stored("small-strip" if is_small else "strip")
    device = ns_strip(*reference["size"], disorder=1)
    curve = reference["times"], reference["current"]
    return stepped(strip_junction(device), device.bias, *curve, device.gap, observe=["L"], method="reduced")


def pulses(count: int, with_gradients: bool, is_small: bool) -> Job:
    """A dot's current at the end of each of so many bias pulses, and its gradient by their 24 values."""
    reference, heights = stored("pulses"), np.linspace(*HEIGHTS[::-1], min(count, 3) if is_small else count)
    solver = jb.prepare(PULSED_DOT, np.linspace(0, PULSE_END, 21), bias={"L": Spline(SHAPE, 0, PULSE_END)})

    def current(values: Any) -> Any:
        return solver(bias={"L": Spline(values, 0, PULSE_END)}, warn=False).current["L"][-1]

    batch = np.outer(heights, SHAPE)
    if with_gradients:
        both = jax.vmap(jax.value_and_grad(current))
        return compiled(both, batch, lambda found: off_with_gradients(*found, reference, heights, SHAPE))
    return compiled(jax.vmap(current), batch, lambda found: off(found, between(reference, "value")(heights)))


def off_with_gradients(values: Any, gradients: Any, reference: dict[str, Any], places: Any, shape: Any) -> float:
    """The error of values, and of their slopes along the pulse's `shape` and `ASIDE`, which may be off by 1%."""
    along = np.transpose([shape, ASIDE])
    slopes = np.transpose([between(reference, key)(places) for key in ("along", "aside")])
    allowed = 0.01 * np.abs([reference["along"], reference["aside"]]).max(axis=1)
    if np.ndim(gradients) == 1:  # of their mean
        slopes = slopes.mean(axis=0)
    return max(off(values, between(reference, "value")(places)), off(np.asarray(gradients) @ along, slopes, allowed))


def chevron(is_small: bool) -> Job:
    """41 flux tones of 100 ns on an Andreev qubit with a gap of 180 µeV. The middle one has a reference."""
    reference, some = stored("chevron"), slice(2 if is_small else None)
    carrier, detunings = float(reference["frequency"]), np.linspace(-1e-3, 1e-3, 3 if is_small else 41)
    tone = {"L": Sine(0.002, carrier)}
    solver = jb.prepare_evolution(qubit(0.45, np.pi), reference["times"][some], phase=tone, tolerance=1e-2)

    def flipped(frequency: Any) -> Any:
        return abs(solver(phase={"L": Sine(0.002, frequency)}, warn=False).propagator[:, 1, 0])

    middle, expected = len(detunings) // 2, reference["modulus"][some]
    return compiled(jax.vmap(flipped), carrier + detunings, lambda found: off(found[middle], expected, 1e-2))


def ensemble(is_small: bool) -> Job:
    """The gradient of the mean chance of a flip over 256 qubits, by the 24 values of a flux pulse."""
    reference, levels = stored("ensemble"), np.linspace(*LEVELS, 3 if is_small else 256)
    pulse = {"L": Spline(SHAPE, 0, GATE_END)}
    solver = jb.prepare_evolution(list(map(qubit, levels)), [GATE_END], phase=pulse, max_energy=1.0)

    def flips(values: Any) -> tuple[Any, Any]:
        chances = abs(solver(phase={"L": Spline(values, 0, GATE_END)}, warn=False).propagator[:, -1, 1, 0]) ** 2
        return chances.mean(), chances

    slopes = jax.grad(flips, has_aux=True)
    return compiled(slopes, SHAPE, lambda found: off_with_gradients(*found[::-1], reference, levels, SHAPE))


def circuit(is_small: bool) -> Job:
    """The voltage across a shunted dot, some time after each of 64 currents is switched on."""
    sources = np.linspace(*SOURCES, 3 if is_small else 64)
    solver = jb.prepare(SHUNTED_DOT, np.linspace(0, CIRCUIT_END, 21), circuit=shunt(sources[-1]))
    sweep = jax.vmap(lambda source: solver(circuit=shunt(source), warn=False).voltage["L"][-1])
    return compiled(sweep, sources, lambda found: off(found, between(stored("circuit"), "value")(sources)))


def iv_fit(is_small: bool) -> Job:
    """The transmissions and the gap of an atomic contact, from 12 points of its I-V curve."""
    channels, some = CHANNELS[: 1 if is_small else None], slice(-6 if is_small else None, None, 2 if is_small else 1)
    biases, data = FIT_BIASES[some], stored("iv-fit")["currents"][: len(channels), some].sum(axis=0)
    hardest = jb.models.point_contact(0.9, gap=1.2, **SURROUNDINGS)
    curve = jb.prepare_stationary(jb.analysis.iv_curve, hardest, biases, tolerance=1e-5)

    def of_channel(numbers: Any) -> tuple[Any, Any]:
        return (curve(jb.models.point_contact(numbers[0], gap=numbers[1], **SURROUNDINGS), biases).current,) * 2

    @jax.jit
    def program(numbers: Any) -> tuple[Any, Any]:
        """The Jacobian and the residual, for the transmissions followed by the gap."""
        each = jnp.column_stack(jnp.broadcast_arrays(numbers[:-1], numbers[-1]))
        slopes, currents = jax.vmap(jax.jacfwd(of_channel, has_aux=True))(each)
        return jnp.column_stack([slopes[..., 0].T, slopes[..., 1].sum(axis=0)]), currents.sum(axis=0) - data

    guess = np.array([*(0.8, 0.4, 0.1)[: len(channels)], 1.04])
    evaluated = functools.cache(lambda numbers: jax.device_get(program(np.array(numbers))))

    def fit() -> np.ndarray:
        evaluated.cache_clear()
        residual, jacobian = (lambda x, part=part: evaluated(tuple(x))[part] for part in (1, 0))
        bounds = [0.01] * len(channels) + [0.8], [0.9] * len(channels) + [1.2]
        return least_squares(residual, guess, jacobian, bounds, xtol=1e-4).x

    return Job(
        fit,
        lambda found: off([*sorted(found[:-1], reverse=True), found[-1]], [*channels, 1.0]),
        lambda: evaluated.cache_info().currsize * operations(jax.make_jaxpr(program)(guess).jaxpr),
    )


def products(is_small: bool) -> Job:
    """The device's own rate in complex128. The square of a Fourier matrix reverses the order of its entries."""
    places = np.arange(128 if is_small else 3072)
    fourier = np.exp(2j * np.pi * (np.outer(places, places) % len(places)) / len(places)) / np.sqrt(len(places))
    return compiled(lambda f: f @ f, fourier, lambda square: off(square, np.eye(len(places))[-places], 1e-10))


# Each is a function of `is_small`. The slowest come first, so that they overlap with the others.
ROWS: dict[str, Callable[[bool], Job]] = {
    "products": products,
    "long-chain": long_chain,
    "ensemble": ensemble,
    "strip": strip,
    **{f"gradients-{count}": functools.partial(pulses, count, True) for count in (1024, 64, 1)},
    "iv-fit": iv_fit,
    "circuit": circuit,
    "chevron": chevron,
    **{f"pulses-{count}": functools.partial(pulses, count, False) for count in (1024, 64, 1)},
    **{name: functools.partial(against_tkwant, name) for name in reversed(NAMES)},
    "readme": readme,
}


def peak_bytes() -> int:
    """The most that JAX has held on a card, or the whole process on a CPU."""
    on_card = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return on_card or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(name: str, *flags: str) -> None:
    warnings.simplefilter("error", jb.AccuracyWarning)
    jax.devices()  # starting the card is no part of a row
    started = time.perf_counter()
    job = ROWS[name]("--small" in flags)
    found = jax.block_until_ready(job.call())
    print(json.dumps({"first_s": time.perf_counter() - started, "error": job.error(found)}), flush=True)

    sys.stdin.readline()
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _PATIENCE:
        started = time.perf_counter()
        jax.block_until_ready(job.call())
        times.append(time.perf_counter() - started)
    print(json.dumps({"later_s": np.median(times), "peak_gb": peak_bytes() / 1e9, "operations": job.operations()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
