"""Find a short gate pulse that inverts the pair of Andreev bound states of a dot.

A weak coupling puts the levels at ±0.02 of the gap, so that several more photons are needed to reach the continuum.
The pulse is made shorter for as long as the upper level's occupation can be brought above 0.99. So short a
pulse also fills that level from the continuum, which `prepare` counts and `prepare_evolution` would not.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from descent import descend

import jaxbdg as jb

DURATIONS = (8.0, 6.0, 5.0, 4.0, 3.5, 3.0, 2.75, 2.5, 2.25, 2.0)
KNOBS, LARGEST, MISS = 6, 2.0, 0.0098


def pulse(knobs: jax.Array, duration: float) -> jb.pulses.Spline:
    return jb.pulses.Spline(LARGEST * jnp.tanh(knobs), 0.0, duration)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=25, help="for each duration")
    parser.add_argument("--plot", default="qubit_flip.png")
    flags = parser.parse_args()

    junction, end = jb.models.dot(gamma=0.02), DURATIONS[0] + 0.5
    strongest = pulse(np.cos(np.arange(KNOBS)), DURATIONS[-1])
    solver = jb.prepare(junction, [end], gate={0: strongest}, occupations=True)

    def loss(knobs: jax.Array, duration: float) -> tuple[jax.Array, jb.Result]:
        result = solver(gate={0: pulse(knobs, duration)})
        return 1 - result.occupations[-1, 1], result

    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))
    knobs = np.full(KNOBS, 0.12)
    first = best = pulse(knobs, DURATIONS[0])
    for duration in DURATIONS:
        knobs = knobs * best.stop / duration  # keeps the area
        knobs, result = descend(
            functools.partial(evaluate, duration=duration), knobs, flags.evaluations, goal=MISS, largest_step=0.1
        )
        print(f"duration {duration:g}: occupation {result.occupations[-1, 1]:.4f}")
        if 1 - result.occupations[-1, 1] > MISS:
            break
        best = pulse(knobs, duration)

    times = np.linspace(0, end, 171)
    before, after = (
        jb.simulate(junction, times, gate={0: one}, occupations=True, tolerance=1e-4) for one in (first, best)
    )
    print(f"levels: {jb.bound_states(junction).energies.round(4)}, shortest pulse: {best.stop:g}")
    print(f"occupation of the upper level: {after.occupations[-1, 1]:.4f}, with an error below {after.error[-1]:.0e}")
    print(f"leakage from the lower level to the continuum: {1 - after.bound.occupations[-1].sum():.4f}")

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 5.5), layout="constrained")
    for label, drive, result in (("first guess", first, before), ("designed", best, after)):
        top.plot(times, drive(times), label=label)
        bottom.plot(times, result.occupations[:, 1])
    top.set(ylabel="gate (Δ)")
    top.legend()
    bottom.set(xlabel="time (ħ/Δ)", ylabel="occupation of the upper level")
    figure.savefig(flags.plot, dpi=110)


if __name__ == "__main__":
    main()
