"""The charge that noise reveals in multiple Andreev reflection.

Below twice the gap, a quasiparticle crosses a contact n times before it has gained enough to leave, where n is the
least whole number with n U > 2Δ. It has then moved n electrons at once. In a weak contact such events are rare and
independent, so the noise is Poisson's, S = 2 n |I|, and S / 2|I| climbs a staircase.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxbdg as jb

TRANSMISSIONS = 0.01, 0.1, 0.4, 0.8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="andreev_charge.png")
    flags = parser.parse_args()

    crossings = (np.arange(5, 80) + 0.5) / 20  # 2Δ / U, which keeps off the thresholds
    _, ax = plt.subplots(layout="constrained")
    for transmission in TRANSMISSIONS:
        curve = jb.analysis.iv_curve(jb.models.point_contact(transmission), 2 / crossings, tolerance=1e-4)
        charges = curve.noise / (2 * curve.current)
        ax.plot(crossings, charges, label=f"transmission {transmission}")
        if transmission == min(TRANSMISSIONS):
            middles = charges[np.searchsorted(crossings, [0.5, 1.5, 2.5, 3.5])]
            print(f"in the middle of each stair, a transmission of {transmission} shows {middles.round(2)} electrons")
            print(f"that differs from whole charges by {np.abs(middles - [1, 2, 3, 4]).max():.3f}")
    ax.set(xlabel="2Δ / U", ylabel="S / 2I (e)", title="The charge of one event")
    ax.legend()
    plt.savefig(flags.plot, dpi=110)


if __name__ == "__main__":
    main()
