"""Send an electron against a superconductor, and watch a hole come back.

The packet starts in a normal chain, at the Fermi level. A barrier in front of the superconductor reflects a part of it
as an electron. The weight that returns as a hole is the Andreev probability, averaged over the packet's energies.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxbdg as jb

SITES, GAP, BARRIER = 120, 0.4, 0.6  # the hopping is 1
START, WIDTH, END = 70, 8.0, 55.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="wave_packet.png")
    flags = parser.parse_args()

    sites, ends = np.arange(SITES), np.eye(SITES)
    chain = np.diag(BARRIER * ends[-1]) - np.eye(SITES, k=1) - np.eye(SITES, k=-1)
    junction = jb.Junction(chain, {"N": jb.Lead(0, -1, 0, -ends[:1]), "S": jb.Lead(0, -1, GAP, -ends[-1:])})
    packet = np.exp(0.5j * np.pi * sites - (sites - START) ** 2 / (4 * WIDTH**2))
    packet /= np.linalg.norm(packet)

    times = np.linspace(0, END, 111)
    evolution = jb.evolve(junction, times, initial=(packet[None], 0 * packet[None]))
    electrons, holes = abs(evolution.u[:, 0]) ** 2, abs(evolution.v[:, 0]) ** 2

    offsets = np.linspace(-2, 2, 21) / WIDTH  # of the momentum from π/2
    matrices = jb.scattering_matrix(junction, list(2 * np.sin(offsets)))
    expected = np.average(
        [matrix.andreev("N", "N") for matrix in matrices], weights=np.exp(-2 * (offsets * WIDTH) ** 2)
    )
    print(f"it returns as an electron with {electrons[-1].sum():.4f}, and as a hole with {holes[-1].sum():.4f}")
    print(f"the scattering matrix gives {expected:.4f}, so they differ by {abs(holes[-1].sum() - expected):.0e}")

    figure, axes = plt.subplots(1, 2, sharey=True, figsize=(9, 3.8), layout="constrained")
    for ax, title, weights in zip(axes, ("electron, |u|²", "hole, |v|²"), (electrons, holes)):
        image = ax.pcolormesh(sites, times, weights, vmin=0, vmax=electrons[0].max())
        ax.set(title=title, xlabel="site (the superconductor is on the right)")
    axes[0].set(ylabel="time (ħ / hopping)")
    figure.colorbar(image, ax=axes)
    figure.savefig(flags.plot, dpi=110)


if __name__ == "__main__":
    main()
