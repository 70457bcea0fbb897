"""Compiles jaxbdg's programs for an H100, and fails beyond a budget of launches. It needs no card: see h100.py.

A transient must never make the host wait, and its launches are counted for each unit of simulated time. A stationary
solver waits in each round of its searches for energies, of which one round is counted.
None may have a serial scatter.
"""

import argparse
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import h100
from workloads import LEAD_HOPPING

END, LONG = 50, 2735  # the latter is 10 ns at a gap of 180 µeV
Function = Callable[[Any], Any]


class Program(NamedTuple):
    make: Callable[[], Function]
    budget: float  # of launches: at most 1.5 times their count
    duration: float = END
    waits: int = 0


def gate_gradients(end: float) -> Function:
    """The gradients of a gate's mean fidelity on three qubits, by 24 values of each of 32 pulses that last so long."""
    import jax
    import numpy as np

    import jaxbdg as jb

    qubits = [jb.models.point_contact(transmission, gamma=5.0, phase=np.pi) for transmission in (0.96, 0.97, 0.98)]
    guesses = 10 / end * np.cos(np.outer(np.linspace(0.1, 0.7, 32), np.arange(24)))

    def drive(values: Any) -> dict[str, Any]:
        return {"L": jb.pulses.Spline(values, 0, end) * jb.pulses.Sine(1.0, 0.29)}

    solver = jb.prepare_evolution(qubits, [end], phase=drive(guesses[0]))
    slopes = jax.grad(lambda values: solver(phase=drive(values)).fidelity([[0, 1], [1, 0]]).mean())
    return lambda scale: jax.vmap(slopes)(scale * guesses)


def shunted_voltage() -> Function:
    """The mean voltage of a shunted dot, as a function of its current."""
    import jaxbdg as jb

    def circuit(current: Any) -> jb.Circuit:
        return jb.Circuit("L", resistance=2.0, capacitance=0.5, source=current)

    solver = jb.prepare(jb.models.dot(lead_hopping=LEAD_HOPPING), range(1, END + 1), circuit=circuit(0.5))
    return lambda current: solver(circuit=circuit(current), warn=False).voltage["L"].mean()


def mean_current(
    sites: int = 1, lead_hopping: float = LEAD_HOPPING, end: int = END, hubbard: float = 0.0, **options: Any
) -> Callable[..., Any]:
    """That of a dot or a chain, as a function of the biases on its two leads."""
    import jaxbdg as jb

    junction = jb.models.chain(sites, gamma=1.0 if sites == 1 else 2.0, lead_hopping=lead_hopping)
    interaction = jb.Hubbard(hubbard) if hubbard else None
    solver = jb.prepare(junction, range(1, end + 1), bias={"L": 0.5}, interaction=interaction, **options)
    return lambda *biases: solver(bias=dict(zip("LR", biases))).current["L"].mean()


def slope(kind: str) -> Function:
    """That of the dot's current: by one bias, by two, or by the time at which a bias stops."""
    import jax

    import jaxbdg as jb

    current = mean_current()
    biases = {"one": lambda x: [x], "two": lambda x: [x, x / 9], "stop": lambda x: [jb.pulses.Step(0.5, stop=50 * x)]}
    return jax.grad(lambda x: current(*biases[kind](x)))


def spinful_gradient() -> Function:
    """That of a Rashba link's current by two biases. Its carry is real."""
    import jax

    import jaxbdg as jb

    link = jb.models.rashba(2, hopping=2.0, spin_orbit=0.8, zeeman=0.3, mu=2.0)
    solver = jb.prepare(link, range(1, 11), bias={"L": 0.5}, tolerance=1e-2)
    return jax.grad(lambda x: solver(bias={"L": x, "R": x / 9}, warn=False).current["L"].mean())


def gated_chain() -> Function:
    """The mean current under another gate on each site, which takes plain steps."""
    import jaxbdg as jb

    def gates(height: Any) -> dict[int, Any]:
        return {site: jb.pulses.Sine(height * site, 0.5) for site in range(8)}

    solver = jb.prepare(jb.models.chain(8, phase=1.0, lead_hopping=2.0), range(1, 11), gate=gates(0.05))
    return lambda height: solver(gate=gates(height), warn=False).current["L"].mean()


def split_sweep() -> Function:
    """The reverse-mode gradients of more pairs of biases than an H100 can hold at once."""
    import jax
    import numpy as np

    current = mean_current()
    return lambda scale: jax.vmap(jax.grad(current, (0, 1)))(*(scale * np.linspace([0, 0], [1, 0.1], 20_000).T))


def stationary(name: str) -> Function:
    """The value of a prepared stationary function and its slope, for three junctions at once."""
    import jax
    import numpy as np

    import jaxbdg as jb

    def chain(sites: int) -> Function:
        return lambda level: jb.models.chain(sites, level=level, phase=1.0, dynes=0.02 * (name == "steady_state"))

    def wire(mu: Any) -> jb.Junction:
        """So long that it is kept as a band."""
        leads = {"L": jb.WideBandLead(1.0, np.exp(1j), 0), "R": jb.WideBandLead(1.0, 1.0, 399)}
        return jb.Junction(-np.eye(400, k=1) - np.eye(400, k=-1), leads, mu=mu, temperature=0.1)

    biases, drive = np.linspace(0.5, 2.5, 9), {"bias": {"L": 0.9}}
    function, junction, arguments, drives, read = {
        "equilibrium": (jb.equilibrium, chain(3), [], {}, lambda state: state.bound.density + state.density),
        "bound_states": (jb.bound_states, chain(3), [], {}, lambda levels: levels.energies[-1]),
        "current_phase": (jb.analysis.current_phase, chain(3), [biases], {}, lambda currents: currents),
        "long_wire": (jb.equilibrium, wire, [], {}, lambda state: state.density),
        "iv_curve": (jb.analysis.iv_curve, chain(1), [biases], {}, lambda curve: curve.current),
        "steady_state": (jb.steady_state, chain(1), [], drive, lambda state: state.density),
    }[name]
    solver = jb.prepare_stationary(function, junction(0.2), *arguments, **drives)

    def total(level: Any) -> Any:
        return read(solver(junction(level), *arguments, **drives)).sum()

    # A derivative turns each `set` into an `add`, and so would hide a serial scatter. A search has none.
    parts = [jax.grad(total)] if name in ("iv_curve", "steady_state") else [total, jax.grad(total)]
    return lambda scale: [jax.vmap(part)(scale * np.array([0.1, 0.2, 0.3])) for part in parts]


def _at_rest(name: str, budget: float, waits: int = 0) -> dict[str, Program]:
    return {name: Program(functools.partial(stationary, name), budget, 1, waits)}


PROGRAMS = {
    "dot": Program(mean_current, 1.9),
    "gradient": Program(lambda: slope("one"), 1.9),
    "reverse": Program(lambda: slope("two"), 9),
    "switching": Program(lambda: slope("stop"), 5.2),
    "chain": Program(lambda: mean_current(21), 2.5),
    "spinful": Program(spinful_gradient, 36, 10),
    "gated": Program(gated_chain, 9, 10),
    "gates": Program(lambda: gate_gradients(END), 1.6),
    "long_gates": Program(lambda: gate_gradients(LONG), 1.0, LONG),
    "reduced": Program(lambda: mean_current(lead_hopping=2.0, observe=["L"], method="reduced"), 60),
    "circuit": Program(shunted_voltage, 29),
    "split": Program(split_sweep, 630),
    "states": Program(lambda: mean_current(method="states"), 5.2),
    "banded": Program(lambda: mean_current(90, 2.0, method="states", end=2, tolerance=1e-2), 450, 2),
    "interaction": Program(lambda: mean_current(hubbard=-1.0, end=10), 46, 10),
    **_at_rest("equilibrium", 290),
    **_at_rest("bound_states", 530),
    **_at_rest("current_phase", 24),
    **_at_rest("long_wire", 5600),
    **_at_rest("iv_curve", 1150, waits=1),
    **_at_rest("steady_state", 2200, waits=3),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plugin", type=Path, help="the folder that install_cuda_plugin.sh has filled")
    parser.add_argument("names", nargs="*", default=list(PROGRAMS), help="of the programs; by default all")
    flags = parser.parse_args()
    h100.use_plugin(flags.plugin)
    import jax

    from jaxbdg._util import arrays
    from jaxbdg.transient.run import tiling

    # The programs are traced on a CPU, and are to have the sizes of a card.
    tiling._CPU, arrays._IN_A_BATCH = tiling._ACCELERATOR, arrays._IN_A_BATCH[1:] * 2
    tiling.device_memory = lambda _: 60e9
    print(f"JAX {jax.__version__}")
    failed = []
    for name in flags.names:
        make, budget, duration, waits = PROGRAMS[name]
        found = h100.count(make())
        launches, operations = found["launches"] / duration, found["operations"] / duration
        print(
            f"{name}: {launches:.1f} of {budget} launches, {operations:.0f} operations, {found['waits']} of {waits} "
            f"waits, {found['scatters']} serial scatters",
            flush=True,
        )
        if found["scatters"] or found["waits"] > waits or not 0 < launches <= budget:
            failed.append(name)
    if failed:
        sys.exit(f"Beyond the budget with JAX {jax.__version__}: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
