"""Read out an Andreev qubit through a resonator, in laboratory units.

A weak link sits in a loop that shares a part p of a resonator's inductance. It then sees the share p of the resonator's
voltage, and adds p² Y to its admittance. The resonance lies where the sum of all admittances vanishes,

    -iωC + i / (ωL) + p² Y(ω) = 0,      so      δω = p² Im Y(ω) / 2C.

Y depends on the state of the link: its ground state, one trapped quasiparticle, or an excited pair.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxbdg as jb
from jaxbdg.units import GHz, ohm, ueV

GAP, TRANSMISSION = 180 * ueV, 0.992
FREQUENCY, IMPEDANCE, SHARE = 10 * GHz, 50 * ohm, 0.01  # of the resonator, and the p above
WIDTH = 0.2 * GHz  # of the qubit's line
STATES = {"ground state": 0.0, "one quasiparticle": 0.5, "excited pair": 1.0}  # the occupation of the upper level
MHz = GHz / 1e3


def shift(phase: float, occupation: float) -> float:
    """δω of the resonator."""
    link = jb.models.point_contact(TRANSMISSION, gap=GAP, phase=phase)
    response = jb.admittance(link, FREQUENCY + 1j * WIDTH, filling={1: occupation})
    return SHARE**2 * float(response.values["L"]["L"].imag) * IMPEDANCE * FREQUENCY / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="dispersive_readout.png")
    flags = parser.parse_args()

    phases = np.pi * np.linspace(0.9, 1.1, 61)
    shifts = {name: np.array([shift(phase, occupation) for phase in phases]) for name, occupation in STATES.items()}
    for name, curve in shifts.items():
        print(f"at a phase of π, the {name} shifts the resonator by {curve[len(phases) // 2] / MHz:+.3f} MHz")

    # At π, two levels alone have the transition 2E and the matrix element I = Δ D of the current.
    transition, coupling = 2 * GAP * np.sqrt(1 - TRANSMISSION), SHARE * GAP * TRANSMISSION * np.sqrt(IMPEDANCE / 2)
    of_two_levels = 2 * coupling**2 * transition / (FREQUENCY**2 - transition**2)
    found = (shifts["ground state"] - shifts["excited pair"])[len(phases) // 2] / 2
    miss = abs(found / of_two_levels - 1)
    print(f"half the distance of the two even states differs from the second-order formula by {miss:.3f}")

    _, ax = plt.subplots(layout="constrained")
    for name, curve in shifts.items():
        ax.plot(phases / np.pi, curve / MHz, label=name)
    ax.set(xlabel="phase / π", ylabel="shift of the resonator (MHz)", title="The qubit crosses the resonator twice")
    ax.legend()
    plt.savefig(flags.plot, dpi=110)


if __name__ == "__main__":
    main()
