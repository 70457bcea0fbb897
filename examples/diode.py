"""Design a Josephson diode by the gradient of its current-phase relation.

Three dots lie side by side between two superconductors, and a magnetic field threads the two loops that they form.
Their levels, rates and fluxes are tuned until the junction carries much more supercurrent one way than the other.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import jaxbdg as jb

DOTS, TEMPERATURE, LEAD_HOPPING = 3, 0.02, 5.0
PHASES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
START = np.array([0.1, -0.2, 0.3, 1.0, 0.6, 0.4, 0.8, 2.0])
BOUNDS = [(-2, 2)] * DOTS + [(0.05, 4)] * DOTS + [(None, None)] * (DOTS - 1)


def junction(knobs: jax.Array) -> jb.Junction:
    """The knobs are the levels, the tunnelling rates, and the phases that pairs gain through the later dots."""
    levels, rates, fluxes = knobs[:DOTS], knobs[DOTS : 2 * DOTS], jnp.append(0, knobs[2 * DOTS :])
    hoppings = jnp.sqrt(rates * LEAD_HOPPING / 2)
    contacts = {"L": hoppings * jnp.exp(0.5j * fluxes), "R": hoppings}
    leads = {name: jb.Lead(0.0, LEAD_HOPPING, 1.0, contact[None]) for name, contact in contacts.items()}
    return jb.Junction(jnp.diag(levels), leads, temperature=TEMPERATURE)


def efficiency(forward: jax.Array, backward: jax.Array) -> jax.Array:
    return (forward - backward) / (forward + backward)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=150)
    parser.add_argument("--plot", default="diode.png")
    flags = parser.parse_args()

    relation = jb.prepare_stationary(jb.analysis.current_phase, junction(START), PHASES)

    def loss(knobs: jax.Array) -> jax.Array:
        currents = relation(junction(knobs), PHASES)
        # A high norm stands in for each critical current, so that the loss has no kink where two peaks are equal.
        return -efficiency(*(jnp.linalg.norm(jnp.maximum(way * currents, 0), 40) for way in (1, -1)))

    evaluate = jax.jit(jax.value_and_grad(loss))
    best = minimize(evaluate, START, jac=True, bounds=BOUNDS, options={"maxfun": flags.evaluations}).x

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    phases = np.linspace(0, 2 * np.pi, 401)
    for label, knobs in (("first guess", START), ("designed", best)):
        currents = jb.analysis.current_phase(junction(knobs), phases)
        forward, backward = currents.max(), -currents.min()
        critical = f"critical currents {forward:.3f} and {backward:.3f}"
        print(f"{label}: {critical}, efficiency {efficiency(forward, backward):.3f}")
        ax.plot(phases, currents, label=label)
    print("levels, rates and fluxes:", best.round(2))
    ax.axhline(0, color="gray", linewidth=0.5)
    ax.set(xlabel="phase", ylabel="supercurrent (eΔ/ħ)")
    ax.legend()
    figure.savefig(flags.plot, dpi=110)


if __name__ == "__main__":
    main()
