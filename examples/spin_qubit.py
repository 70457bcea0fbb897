"""Flip an Andreev spin qubit with a gate voltage, in laboratory units.

One quasiparticle is trapped in a short Rashba wire between two superconductors. A small field splits its two spin
states, and the spin-orbit coupling lets an electric field turn one into the other. The drive itself shifts the
levels, so the amplitude, the frequency and the phase of the burst are calibrated by the gradient of the fidelity.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import jaxbdg as jb
from jaxbdg.pulses import Pulse, Ramp, Sine
from jaxbdg.units import GHz, ns, ueV

GAP, DURATION = 180 * ueV, 5 * ns
GATED = (0, 1)  # both spins of the first site
FLIP = np.array([[0, 1], [1, 0]])


def burst(amplitude: float, frequency: float, phase: float) -> Pulse:
    return (Ramp(1.0, DURATION / 2) - Ramp(1.0, DURATION / 2, DURATION / 2)) * Sine(amplitude, frequency, phase)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="spin_qubit.png")
    flags = parser.parse_args()

    zeeman, barrier = (0.1 * GAP, 0.0, 0.1 * GAP), (2 * GAP, GAP)
    wire = jb.models.rashba(
        2, hopping=2 * GAP, spin_orbit=GAP, zeeman=zeeman, gap=GAP, mu=2 * GAP, barrier=barrier, phase=2.0
    )
    levels = jb.bound_states(wire)
    down, up = len(levels) // 2 + np.arange(2)
    splitting = levels.energies[up] - levels.energies[down]
    element = levels.u[up, GATED].conj() @ levels.u[down, GATED] - levels.v[up, GATED].conj() @ levels.v[down, GATED]
    print(f"upper levels at {(levels.energies[down:] / GHz).round(2)} GHz, of which those in the gap are the qubit")

    # To first order the spin turns at the rate amplitude · |element|, and the envelope has the mean 1/2.
    first = np.array([2 * np.pi / (abs(element) * DURATION), splitting, np.angle(element) + np.pi / 2])
    scales = np.array([first[0], 1 / DURATION, 1.0])
    solver = jb.prepare_evolution(wire, [DURATION], gate={GATED: burst(*first)}, max_energy=GAP, tolerance=2e-4)

    def miss(knobs: jax.Array) -> jax.Array:
        return 1 - solver(gate={GATED: burst(*(first + scales * knobs))}).fidelity(FLIP, "spin", rotating=True)[-1]

    best = first + scales * minimize(jax.jit(jax.value_and_grad(miss)), np.zeros(3), jac=True, tol=1e-3).x
    evolution = jb.evolve(
        wire, np.linspace(0, DURATION, 201), gate={GATED: burst(*best)}, max_energy=GAP, tolerance=2e-4
    )
    print(f"amplitude {best[0] / ueV:.1f} µeV, at {(best[1] - splitting) / GHz * 1e3:+.1f} MHz from the splitting")
    print(f"fidelity of the flip: {evolution.fidelity(FLIP, 'spin', rotating=True)[-1]:.4f}")

    ax = evolution.plot(state=2, units="lab")
    ax.set(title="A quasiparticle that starts in the lower spin state")
    plt.savefig(flags.plot, dpi=110)


if __name__ == "__main__":
    main()
