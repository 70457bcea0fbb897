"""Move the phase of the paper's dot from 0 to -π/2 within a time of 6 / gap, and leave no ringing.

The ringing is the amplitude of the current at the bound states' splitting. Unlike other transients, it never fades.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from descent import descend

import jaxbdg as jb

DURATION, TURN = 6.0, -np.pi / 2
KNOBS, SWING = 7, 1.0
SPLITTING = np.ptp(jb.bound_states(jb.models.dot(phase=TURN)).energies)
WINDOW = np.linspace(0, 3 * 2 * np.pi / SPLITTING, 129)


def pulse(knobs: jax.Array) -> jb.pulses.Pulse:
    """The phase: a smooth ramp, and a detour of at most SWING that is over when the ramp is."""
    return jb.pulses.Ramp(TURN, DURATION) + jb.pulses.Spline(SWING * jnp.tanh(knobs), 0.0, DURATION)


def ringing(result: jb.Result) -> jax.Array:
    """The complex amplitude, through a window that keeps out the mean and the fading transients."""
    window = np.hanning(len(WINDOW))
    current = result.current["L"] - jnp.average(result.current["L"], weights=window)
    return 2 * jnp.average(current * np.exp(-1j * SPLITTING * WINDOW), weights=window)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=25)
    parser.add_argument("--plot", default="quiet_switching.png")
    flags = parser.parse_args()

    junction, linear = jb.models.dot(), jb.pulses.Sampled([0, DURATION], [0, TURN])
    solver = jb.prepare(junction, 14 + WINDOW, phase={"L": pulse(0.3 * np.cos(np.arange(KNOBS)))})
    loud = abs(ringing(jb.simulate(junction, 24 + WINDOW, phase={"L": linear})))

    def loss(knobs: jax.Array) -> tuple[jax.Array, jb.Result]:
        result = solver(phase={"L": pulse(knobs)})
        amplitude = ringing(result) / loud
        return amplitude.real**2 + amplitude.imag**2, result

    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))
    best = pulse(descend(evaluate, np.zeros(KNOBS), flags.evaluations, goal=1e-6)[0])
    check = jb.simulate(junction, 24 + WINDOW, phase={"L": best}, tolerance=3e-5)  # later than it was trained on
    quiet, times = abs(ringing(check)), np.linspace(0, 50, 501)
    print(f"ringing after the linear ramp: {loud:.2e}")
    print(f"ringing after the designed one: {quiet:.2e}, with an error below {check.error.max():.0e}")
    print(f"that is {loud / quiet:.0f} times less")

    figure, (top, bottom) = plt.subplots(2, figsize=(7, 5.5), layout="constrained")
    early = np.linspace(-0.5, 7, 400)
    for label, drive in (("linear", linear), ("designed", best)):
        top.plot(early, drive(early), label=label)
        bottom.plot(times, jb.simulate(junction, times, phase={"L": drive}).current["L"])
    top.set(xlabel="time (ħ/Δ)", ylabel="phase")
    top.legend()
    bottom.set(xlabel="time (ħ/Δ)", ylabel="current (eΔ/ħ)")
    figure.savefig(flags.plot, dpi=110)


if __name__ == "__main__":
    main()
