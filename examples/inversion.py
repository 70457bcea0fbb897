"""Recover Peierls phases and pairing fields from the bond currents and pair amplitudes that they produce.

Stefanucci, Perfetto and Cini prove that this map can be inverted. The proof needs sites away from half filling: a
pairing field moves the pair amplitude in proportion to 1 - density.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import jaxbdg as jb

END, KNOBS = 4.0, 3
TIMES = np.linspace(0, END, 21)


def drive(unknowns: jax.Array) -> dict[str, Any]:
    """Two Peierls phases, and the real and imaginary parts of three pairing fields."""
    phases, real, imaginary = jnp.split(unknowns.reshape(8, KNOBS), [2, 5])
    return {
        "peierls": {(k, k + 1): jb.pulses.Spline(phases[k], 0.0, END) for k in range(2)},
        "pairing": {k: jb.pulses.Spline(real[k] + 1j * imaginary[k], 0.0, END) for k in range(3)},
    }


def measured(result: jb.Result) -> jax.Array:
    return jnp.hstack([result.bond_currents, result.pairing.real, result.pairing.imag]).ravel()


def curves(unknowns: np.ndarray) -> np.ndarray:
    return np.array([pulse(np.linspace(0, END, 101)) for kind in drive(unknowns).values() for pulse in kind.values()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="inversion.png")
    flags = parser.parse_args()

    junction = jb.models.chain(3, level=0.8, phase=1.0, lead_hopping=3.0)
    hidden = np.random.default_rng(0).uniform(-0.4, 0.4, 8 * KNOBS)
    data = measured(jb.simulate(junction, TIMES, **drive(hidden), tolerance=1e-5))  # on finer grids than the fit's

    solver = jb.prepare(junction, TIMES, **drive(0.4 * np.cos(np.arange(8 * KNOBS))))

    def mismatch(unknowns: jax.Array) -> jax.Array:
        return measured(solver(**drive(unknowns))) - data

    fit = least_squares(mismatch, np.zeros(8 * KNOBS), jax.jit(jax.jacfwd(mismatch)), xtol=1e-4)
    print(f"densities at rest: {np.round(jb.equilibrium(junction).density, 2)}")
    print(f"largest error of the recovered fields: {np.abs(curves(fit.x) - curves(hidden)).max():.1e}")

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    for unknowns, style in ((hidden, "-"), (fit.x, "k:")):
        found = curves(unknowns)
        for ax, part in zip(axes, (found[:2].real, found[2:].real, found[2:].imag)):
            ax.plot(np.linspace(0, END, 101), part.T, style)
    for ax, label in zip(axes, ("Peierls phases", "Re pairing fields (Δ)", "Im pairing fields (Δ)")):
        ax.set(xlabel="time (ħ/Δ)", ylabel=label)
    figure.suptitle("Hidden fields (colour) and recovered ones (dotted)")
    figure.savefig(flags.plot, dpi=110)


if __name__ == "__main__":
    main()
