"""A whole time-dependent Bogoliubov-de Gennes solver in one page, after Stefanucci, Perfetto and Cini (2010).

Start here to see what jaxbdg computes. A chain lies between two semi-infinite superconductors at zero temperature, and
at t = 0 the left one gets a bias. Every filled state of the junction at rest is one row of a batch. A `lax.scan` takes
the rows through one Cayley step after another, and carries the leads' memory along.

The solver uses nothing of the library, which is imported only to compare. The library takes the same steps, but in
blocks, with a memory of fixed size, and with a few rows at complex energies in place of these hundreds.

Amplitudes are pairs (electron, hole). The center has ψ, a lead has y on its first site, and the hopping V joins them:

    i ψ' = H ψ + V† y,      y = (the incoming wave) + g V ψ,

where g is the Green's function of the lead's first site. The gap is the unit of energy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve
from scipy.linalg import block_diag
from scipy.optimize import brentq

jax.config.update("jax_enable_x64", True)
CHARGE = np.array([1.0, -1.0])  # of an electron and of a hole


class Chain(NamedTuple):
    """The arguments of `jaxbdg.models.chain`. The hopping along the chain and both gaps are 1."""

    sites: int = 2
    level: float = 0.3
    gamma: float = 1.0
    phase: float = 1.0
    lead_hopping: float = 2.0

    @property
    def hamiltonian(self) -> np.ndarray:
        """H, of the shape (2 sites, 2 sites)."""
        electrons = self.level * np.eye(self.sites) + np.eye(self.sites, k=1) + np.eye(self.sites, k=-1)
        return np.kron(electrons, np.diag(CHARGE))

    @property
    def contacts(self) -> np.ndarray:
        """V, of the shape (4, 2 sites). Its rows are the left lead's electron and hole, and then the right one's."""
        return np.sqrt(self.gamma * self.lead_hopping / 2) * np.kron(np.eye(self.sites)[[0, -1]], np.diag(CHARGE))

    def leads(self, energy: complex) -> np.ndarray:
        """g of both leads as a 4 x 4 matrix, at an energy in the gap or above the real axis."""
        hopping = self.lead_hopping
        factor = (1 - np.sqrt(1 - 4 * hopping**2 / (energy**2 - 1 + 0j))) / (2 * hopping**2)
        gaps = np.exp(1j * self.phase), 1.0
        return factor * block_diag(*([[energy, gap], [np.conj(gap), energy]] for gap in gaps))

    def inverse_green(self, energy: complex) -> np.ndarray:
        """E - H - V† g V."""
        self_energy = self.contacts.T @ self.leads(energy) @ self.contacts
        return energy * np.eye(2 * self.sites) - self.hamiltonian - self_energy


State = tuple[float, np.ndarray, np.ndarray]  # E, ψ and y


def scattering_states(chain: Chain, nodes: int) -> list[State]:
    """The filled states of the continuum, each scaled by the root of its weight in a Gauss rule over the wave number.

    The incoming waves a factorise the leads' density of states, a a† = i (g - g†) / 2π.
    """
    points, weights = np.polynomial.legendre.leggauss(nodes)
    states = []
    for angle, weight in zip(np.pi / 4 * (points + 1), np.pi / 4 * weights):
        kinetic = 2 * chain.lead_hopping * np.sin(angle)
        energy = -np.hypot(1, kinetic)
        width = weight * 2 * chain.lead_hopping * np.cos(angle) * kinetic / -energy
        retarded = energy + 1e-15j
        leads = chain.leads(retarded)
        densities, waves = np.linalg.eigh(1j * (leads - leads.conj().T) / (2 * np.pi))
        for incoming in (waves * np.sqrt(width * np.abs(densities))).T:
            center = np.linalg.solve(chain.inverse_green(retarded), chain.contacts.T @ incoming)
            states.append((energy, center, incoming + leads @ chain.contacts @ center))
    return states


def bound_states(chain: Chain) -> list[State]:
    """The filled Andreev levels: the zeros of the eigenvalues of E - H - V† g V, each of which rises with E."""

    def eigenvalue(energy: float, number: int) -> float:
        return np.linalg.eigvalsh(chain.inverse_green(energy))[number]

    states, edge, shift = [], -1 + 1e-12, 1e-8
    for number in range(2 * chain.sites):
        if eigenvalue(edge, number) < 0 < eigenvalue(0.0, number):
            energy = brentq(eigenvalue, edge, 0.0, args=(number,), xtol=1e-14)
            center = np.linalg.eigh(chain.inverse_green(energy))[1][:, number]
            norm = (eigenvalue(energy + shift, number) - eigenvalue(energy - shift, number)) / (2 * shift)
            center = center / np.sqrt(norm)  # which counts the tails in the leads
            states.append((energy, center, chain.leads(energy) @ chain.contacts @ center))
    return states


def memory_kernel(chain: Chain, step: float, steps: int) -> np.ndarray:
    """κ_j as (steps, 4, 4): the y that a lead answers with, j steps after V ψ was 1 for one step.

    Under Cayley steps, a delay by one step is a factor w at the energy E = (2i / step) (1 - w) / (1 + w). So the κ_j
    are the Taylor coefficients of g(E(w)), which a Fourier sum on a circle gives.
    """
    count = 8 * steps
    radius = np.exp(-30 / count)
    delays = radius * np.exp(2j * np.pi * np.arange(count) / count)
    on_circle = np.array([chain.leads(2j / step * (1 - delay) / (1 + delay)) for delay in delays])
    return np.fft.fft(on_circle, axis=0)[:steps] / (count * radius ** np.arange(steps))[:, None, None]


def current(chain: Chain, bias: float, step: float, steps: int, nodes: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each step, and the current from the left lead at those times.

    With δ half a step and x the mean of ψ before and after it, a step solves (1 + iδH) x + iδ V† y = ψ, and sets
    ψ' = 2x - ψ. The bias is gauged into a phase on the left contact. The lead's y is that at rest, plus its answer to
    all changes of V x so far.
    """
    energies, centers, fields = map(np.array, zip(*bound_states(chain), *scattering_states(chain, nodes)))
    kernel, half_step = jnp.asarray(memory_kernel(chain, step, steps)), step / 2
    middles = step * (np.arange(steps) + 0.5)
    phases = np.exp(1j * bias * np.outer(middles, [1, -1, 0, 0]))
    to_middle = 1 / (1 + 1j * half_step * energies)  # of a stationary state, which turns by 2 to_middle - 1 in a step

    def take_step(carry: tuple[jax.Array, jax.Array], given: tuple[jax.Array, jax.Array]) -> tuple[tuple, jax.Array]:
        """The carry is ψ as (rows, 2 sites), and the changes of V x as (steps, rows, 4), with the latest first."""
        (psi, memory), (phase, at_rest) = carry, given
        contacts = phase[:, None] * chain.contacts
        contact_at_rest = at_rest[:, None] * (centers @ chain.contacts.T)
        history = at_rest[:, None] * fields - contact_at_rest @ kernel[0].T
        history += jnp.einsum("jab,jrb->ra", kernel[1:], memory[:-1])

        embedded = chain.hamiltonian + contacts.conj().T @ kernel[0] @ contacts
        matrix = np.eye(2 * chain.sites) + 1j * half_step * embedded
        middle = jax.vmap(solve, (None, 0))(matrix, psi - 1j * half_step * history @ contacts.conj())
        contact = middle @ contacts.T
        field = history + contact @ kernel[0].T

        memory = jnp.concatenate([(contact - contact_at_rest)[None], memory[:-1]])
        inflow = 2 * (contact.conj() * field)[:, :2].imag.sum(axis=0) @ CHARGE
        return (2 * middle - psi, memory), inflow

    first = jnp.asarray(centers), jnp.zeros((steps, *fields.shape), complex)
    at_rest = to_middle * (2 * to_middle - 1) ** np.arange(steps)[:, None]
    return middles, np.asarray(jax.lax.scan(take_step, first, (phases, at_rest))[1])


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    import jaxbdg as jb

    times, plain = current(Chain(), bias=0.8, step=0.02, steps=500)
    library = jb.simulate(jb.models.chain(**Chain()._asdict()), times, bias={"L": 0.8}).current["L"]
    print(f"The currents differ by {np.abs(plain - library).max():.1e}")
    plt.plot(times, plain, label="this solver")
    plt.plot(times, library, "--", label="jaxbdg")
    plt.xlabel("time (ħ/Δ)")
    plt.ylabel("current (eΔ/ħ)")
    plt.legend()
    plt.savefig("reference_solver.png")
