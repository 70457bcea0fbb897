"""Invert an Andreev qubit by a flux pulse that is short, bounded, and forgives an error of the offset phase.

The qubit is a contact of transmission 0.97 at a phase of π. The pulse lasts little more than one period of the qubit,
too short for the rotating-wave approximation that a resonant burst relies on. The design needs only the two levels,
and is checked with the whole Fermi sea.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from descent import descend

import jaxbdg as jb

DURATION, KNOBS, LARGEST = 25.0, 12, 0.5  # in 1 / gap, and radians
WEIGHTS = {0.0: 0.8, -0.02: 0.1, 0.02: 0.1}  # of each error of the offset phase


def contact(offset: float) -> jb.Junction:
    return jb.models.point_contact(0.97, gamma=5.0, phase=np.pi + offset)


def pulse(knobs: jax.Array) -> jb.pulses.Spline:
    return jb.pulses.Spline(LARGEST * jnp.tanh(knobs), 0.0, DURATION)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=60)
    parser.add_argument("--plot", default="flux_pulse.png")
    flags = parser.parse_args()

    splitting = np.ptp(jb.bound_states(contact(0.0)).energies)
    resonant = np.sin(splitting * DURATION * (np.arange(KNOBS) + 2) / (KNOBS + 3))
    contacts, weights = [contact(offset) for offset in WEIGHTS], np.array(list(WEIGHTS.values()))
    solver = jb.prepare_evolution(contacts, [DURATION], phase={"L": pulse(2 * resonant)}, tolerance=1e-4)

    def loss(knobs: jax.Array) -> tuple[jax.Array, jb.Evolution]:
        evolution = solver(phase={"L": pulse(knobs)})
        return 1 - weights @ abs(evolution.propagator[:, -1, 1, 0]) ** 2, evolution

    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))
    best = pulse(descend(evaluate, resonant, flags.evaluations, goal=3e-4, largest_step=0.3)[0])

    times = np.linspace(0, DURATION, 251)
    print(f"duration {DURATION:g}, splitting {splitting:.4f}, largest phase {abs(best(times)).max():.2f}")
    for offset in WEIGHTS:
        check = jb.simulate(contact(offset), [DURATION], phase={"L": best}, occupations=True, tolerance=1e-5)
        print(f"offset {offset:+.2f}: upper level {check.occupations[-1, 1]:.5f}, error below {check.error[-1]:.0e}")

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 5.5), layout="constrained")
    for label, drive in (("resonant burst", pulse(resonant)), ("designed", best)):
        upper = abs(jb.evolve(contact(0.0), times, phase={"L": drive}).propagator[:, 1, 0]) ** 2
        top.plot(times, drive(times), label=f"{label}: {upper[-1]:.4f}")
        bottom.plot(times, upper)
    top.set(ylabel="phase - π")
    top.legend()
    bottom.set(xlabel="time (ħ/Δ)", ylabel="occupation of the upper level")
    figure.savefig(flags.plot, dpi=110)


if __name__ == "__main__":
    main()
