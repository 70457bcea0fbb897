"""The bound states of a traced junction, as residues of its resolvent.

On a ring around one cluster of levels, with their amplitudes u in the columns of U,

    ∮ dz 𝒢(z) X / 2πi = U U† X,      ∮ dz z 𝒢(z) X / 2πi = U E U† X,

for any probes X. The ring and the probes stay fixed, so both sides are as smooth as the junction's numbers, even where
levels are degenerate or a lead's self-energy has a pole. They give an orthonormal basis of the cluster, and the
Hamiltonian in that basis. Only that small matrix is then diagonalised.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, constant, dagger, is_traced, map_in_batches
from jaxbdg._util.callbacks import ask_host
from jaxbdg._util.compiling import program
from jaxbdg._util.threads import serial_blas
from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.stationary.traced import TracedJunction
from jaxbdg.stationary.window import Window
from jaxbdg.system.junction import Junction, numbers_of, with_numbers
from jaxbdg.system.nambu import to_nambu

# In units of the energy scale.
_CLUSTER = 1e-5  # closer levels share a ring. On a ring of radius r, rounding leaves 1e-16 / r² in a derivative.
DEGENERATE = 1e-9  # closer levels are one
_AROUND_DARK = 1e-4  # the room for a ring in a continuum, whose own weight inside goes as the square of this
_FOUND = 1e-7  # the most by which a pole inside a ring may differ from the root that a search has found
_INSET = 1e-11  # from a band edge, at which levels are counted
_POINTS, _RING_RATIO = 16, 4  # a ring that is so much smaller than its room errs by ratio^-points
_BISECTIONS = 45


class Levels(NamedTuple):
    """All L levels, ascending. They are NaN if a search has lost one."""

    energies: Float[Array, " L"]
    amplitudes: Complex[Array, "amplitudes L"]  # the center, the contacts and the fields
    splitting: Complex[Array, "L L"]  # 0, with the derivative of the Hamiltonian among degenerate levels less its mean


class LevelPlan:
    """The levels of a plain junction, from which those of a traced one follow.

    Degenerate levels all get the derivative of their mean. That is the true one if they stay degenerate. If they
    split, sorted energies have a kink, and it is the mean of its two slopes.
    """

    def __init__(self, junction: Junction, system: OpenSystem, states: States) -> None:
        self.junction, self.system, self.states = junction, system, states
        self._is_dark = np.zeros(len(states), bool)
        for lead in system.reservoirs:
            self._is_dark |= lead.holds(states.energies)
        self._scales = np.asarray(system.nambu.unit), np.asarray(system.max_energy)

    def here(self, junction: TracedJunction) -> Levels:
        """The planned levels, with their basis and their phases, for a junction that has the planned numbers."""
        nambu, energies = self.system.nambu, self.states.energies
        probes = self._random_probes(junction) if nambu.is_point_contact else self._duals(junction)
        return _on_rings(junction, energies, probes, self._is_dark, *self._scales, keeps_basis=True)

    def anywhere(self, junction: Junction, traced: TracedJunction) -> tuple[Levels | None, Any]:
        """The levels for any numbers, or None if the plan has none, and a factor that is NaN unless those are all.

        The program searches for them, or the host for general leads and in a window.
        """
        system, planned, unit = self.system, self.states.energies, np.asarray(self.system.nambu.unit)
        if all(lead.has_closed_form for lead in traced.leads) and np.isinf(system.max_energy):
            edges = [plain.edges[list(lead.edge_origins)] for lead, plain in zip(traced.leads, system.reservoirs)]
            is_below = np.concatenate([[], *edges]) < planned[:, None]
            energies, count = _bisected(constant(traced), self._vanishing, is_below, np.asarray(system.reach), unit)
            count += self._is_dark.sum()
        else:
            shapes = jax.ShapeDtypeStruct(planned.shape, float), jax.ShapeDtypeStruct((), int)
            numbers, plain = eqx.partition(numbers_of(junction), is_traced)
            search = functools.partial(self._search, plain)
            energies, count = ask_host(search, shapes, numbers)
        if not planned.size:
            return None, jnp.where(count == 0, 1, np.nan)
        levels = _on_rings(
            traced, energies, self._random_probes(traced), self._is_dark, *self._scales, keeps_basis=False
        )
        factor = jnp.where((count == len(planned)) & jnp.isfinite(levels.energies).all(), 1, np.nan)
        return jax.tree.map(lambda leaf: leaf * factor, levels), factor

    def _random_probes(self, junction: TracedJunction) -> Complex[np.ndarray, "amplitudes L"]:
        size = self.system.center + 2 * sum(len(lead.contact) for lead in junction.leads)
        return np.random.default_rng(0).normal(size=(size, len(self.states), 2)) @ [1, 1j]

    def _duals(self, junction: TracedJunction) -> Complex[np.ndarray, "amplitudes L"]:
        """The probes with X† U = 1 in each cluster. A traced lead may have other ports, but the same effect."""
        system, fields = self.system, []
        for lead, plain, ports in zip(constant(junction).leads, system.nambu.leads, system.ports):
            on_center = dagger(plain.contact) @ system.full_fields(self.states)[:, ports].T
            fields.append(np.linalg.pinv(dagger(np.asarray(lead.contact))) @ on_center)
        vectors = np.vstack([self.states.amplitudes[:, : system.center].T, *(0 * field for field in fields), *fields])
        overlaps = dagger(vectors) @ vectors * _is_together(self.states.energies, _CLUSTER * system.nambu.unit)
        if np.linalg.matrix_rank(overlaps, hermitian=True) < len(overlaps):
            raise ValueError(
                "junction has a level at the end of a lead that no contact touches, and its derivative is not known. "
                "Couple that lead to the center, or leave it out."
            )
        return vectors @ np.linalg.inv(overlaps)

    @functools.cached_property
    def _vanishing(self) -> Int[np.ndarray, " L"]:
        """For each level, which of the ascending eigenvalues of E - H - Σ(E) passes through 0 there."""
        system, energies, indices = self.system, self.states.energies, []
        is_same = _is_together(energies, DEGENERATE * system.nambu.unit)
        for level, sigma in enumerate(system.self_energy(energies)):
            matrix = system.nambu.inertia * energies[level] * np.eye(system.size) - system.hamiltonian
            values = np.linalg.eigvalsh(
                matrix - dagger(system.contacts) @ (sigma + dagger(sigma)) @ system.contacts / 2
            )
            indices.append(np.argsort(np.abs(values))[: is_same[level].sum()].min() + is_same[level, :level].sum())
        return np.array(indices, int)

    def _search(self, plain: dict[str, Any], numbers: dict[str, Any]) -> tuple[Float[np.ndarray, " L"], np.ndarray]:
        """The host's levels for these numbers, or NaN unless there are as many as were planned, and their number."""
        energies = np.zeros(0)
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(numbers)):
            with serial_blas():
                system = Window(
                    to_nambu(with_numbers(self.junction, eqx.combine(numbers, plain))), self.system.max_energy
                )
                energies = find_bound(system).mirrored.energies
        is_same = len(energies) == len(self.states)
        return energies if is_same else np.full(len(self.states), np.nan), np.asarray(len(energies))


def _is_together(energies: Float[AnyArray, " L"], distance: Any) -> Bool[AnyArray, "L L"]:
    """Which of the ascending energies are joined by steps of less than the `distance`."""
    cluster = (energies - energies[np.maximum(np.arange(len(energies)) - 1, 0)] > distance).cumsum()
    return cluster[:, None] == cluster


@program
def _on_rings(
    junction: TracedJunction,
    guesses: Any,
    probes: Complex[AnyArray, "amplitudes L"],
    is_dark: Bool[AnyArray, " L"],
    unit: Any,
    max_energy: Any,
    keeps_basis: bool,
) -> Levels:
    """The levels next to these energies. If it `keeps_basis`, the probes are dual to the levels.

    No ring passes `max_energy`, beyond which the levels are not known.
    """
    count, is_cluster = len(guesses), _is_together(guesses, _CLUSTER * unit)
    middles = is_cluster @ guesses / is_cluster.sum(axis=1)
    edges = jnp.concatenate([max_energy * np.array([-1, 1]), *(lead.edges for lead in constant(junction).leads)])
    distances = jnp.hstack([jnp.where(is_cluster, np.inf, guesses - middles[:, None]), edges - middles[:, None]])
    room = jnp.minimum(abs(distances).min(axis=1), unit * jnp.where(is_dark, _AROUND_DARK, 1))
    spread = (abs(guesses - middles[:, None]) * is_cluster).max(axis=1)
    radii = jnp.sqrt(room * jnp.maximum(spread, room / _RING_RATIO**2))

    upper = radii[:, None] * np.exp(2j * np.pi * (np.arange(_POINTS // 2) + 0.5) / _POINTS)
    sigmas = junction.self_energy((middles[:, None] + upper).ravel())
    sigmas = sigmas.reshape(count, _POINTS // 2, *sigmas.shape[1:])
    # In a gap, Σ(z*) = Σ(z)†. In a continuum Σ is continued across the cut, to which a dark level is blind.
    across_cut = (sigmas - dagger(sigmas)).mean(axis=1, keepdims=True) * is_dark[:, None, None, None]
    steps, sigmas = jnp.hstack([upper, upper.conj()]), jnp.hstack([sigmas, dagger(sigmas) + across_cut])

    def on_ring(ring: tuple[Array, ...]) -> Complex[Array, "2 amplitudes"]:
        middle, steps, sigmas, probe = ring
        images = jax.vmap(junction.resolvent, (0, 0, None))(middle + steps, sigmas, probe[:, None])[..., 0]
        return jnp.stack([steps, steps**2]) @ images / _POINTS

    moments = map_in_batches(on_ring, (middles, steps, sigmas, probes.T), _POINTS * junction.work).transpose(1, 2, 0)
    overlaps, shifts = dagger(probes) @ moments * is_cluster
    to_basis = dense.orthonormalising(overlaps)
    hamiltonian = to_basis @ shifts @ dagger(to_basis) + jnp.diag(middles)
    hermitian = (hamiltonian + dagger(hamiltonian)) / 2
    basis = jnp.eye(count) if keeps_basis else dense.eigenstates(hermitian)[1]
    energies, mixtures, splitting = _perturbed(dagger(basis) @ hermitian @ basis, DEGENERATE * unit)
    levels = Levels(energies, moments[0] @ dagger(to_basis) @ basis @ mixtures, splitting)
    is_found = jnp.maximum(abs(energies - guesses).max(), abs(hamiltonian - hermitian).max()) < _FOUND * unit
    return levels if keeps_basis else jax.tree.map(lambda leaf: leaf * jnp.where(is_found, 1, np.nan), levels)


def _perturbed(hamiltonian: Complex[Array, "L L"], resolution: Any) -> tuple[Array, Array, Array]:
    """The eigenvalues, the eigenvectors and the `splitting` of a matrix that is diagonal but for its derivatives.

    This is perturbation theory, to second order for the values. Unlike JAX's rule for `eigh`, it does not divide by the
    distance of degenerate levels.
    """
    energies, change = constant(hamiltonian).diagonal().real, hamiltonian - constant(hamiltonian)
    is_same = _is_together(energies, resolution)
    mixing = jnp.where(is_same, 0, change / jnp.where(is_same, 1, energies - energies[:, None]))
    shifts = is_same @ (change + change @ mixing).diagonal().real / is_same.sum(axis=1)
    return energies + shifts, jnp.eye(len(energies)) + mixing, change * is_same - jnp.diag(shifts)


@program
def _bisected(
    junction: TracedJunction, indices: Int[AnyArray, " L"], is_below: Bool[AnyArray, "L edges"], reach: Any, unit: Any
) -> tuple[Float[Array, " L"], Int[Array, ""]]:
    """The roots of these eigenvalues of E - H - Σ(E), each between the band edges that enclosed it in the plan.

    Also counts all levels in the gaps: each is an eigenvalue that changes its sign from one edge to the next.
    """
    edges = jnp.concatenate([jnp.zeros(0), *(lead.edges for lead in junction.leads)])
    far = reach + jnp.abs(junction.hamiltonian).sum(axis=1).max() + abs(edges).max(initial=0)

    def is_positive(energies: Float[Array, " k"]) -> Bool[Array, "k d"]:
        matrices = jax.vmap(junction.inverse_green)(energies, junction.self_energy(energies + 0j))
        return dense.eigenstates(matrices)[0] > 0

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_above = is_positive(middle)[np.arange(len(indices)), indices]
        return jnp.where(is_above, bracket[0], middle), jnp.where(is_above, middle, bracket[1])

    ends, inset = jnp.sort(jnp.append(edges, far * np.array([-1, 1]))), _INSET * unit
    is_gap = jnp.diff(ends) > 2 * inset
    for lead in junction.leads:
        is_gap &= ~lead.holds((ends[:-1] + ends[1:]) / 2)
    after, before = is_positive(jnp.append(ends[:-1] + inset, ends[1:] - inset)).sum(axis=1).reshape(2, -1)
    low = jnp.where(is_below, edges, -far).max(axis=1, initial=-far)
    high = jnp.where(is_below, far, edges).min(axis=1, initial=far)
    energies = jnp.sort(jax.lax.fori_loop(0, _BISECTIONS, halve, (low, high))[0]) if len(indices) else low
    return energies, ((before - after) * is_gap).sum()
