"""Leads whose numbers are traced by JAX: their self-energies and their band edges, with derivatives of any order.

Wide bands and simple chains have closed forms, which run on any device. The Green's function g of any other cell comes
from the host. It solves g = (z - onsite - h g h†)⁻¹ for the hopping h, so its derivative solves a linear equation,

    δg - (g h) δg (h† g) = g (δonsite - δz + δh g h† + h g δh†) g,

which is Stein's, and needs no second search for the decaying waves.
"""

import abc
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Float

from jaxbdg._util.arrays import (
    AnyArray,
    constant,
    dagger,
    is_traced,
    namespace,
    numpy_rules,
    with_derivatives_of,
)
from jaxbdg._util.callbacks import ask_host
from jaxbdg._util.threads import serial_blas
from jaxbdg.leads import surface
from jaxbdg.leads.reservoir import Reservoir, reservoir
from jaxbdg.system.leads import Lead, WideBandLead
from jaxbdg.system.nambu import PeriodicLead, WideLead, nambu_block, singlets

_STANDING = 1e-4  # of a wave's growth from cell to cell, and of its speed: rounding leaves about 1e-8 on a band edge
_SAME_COUPLING = 1e-12  # of its largest entry: the planned ports give it back within this
_REMEMBERED = 16  # cells whose analysis the host keeps


class TracedLead(eqx.Module):
    """What a `Reservoir` is to a plain lead. Its end states stay in its self-energy."""

    contact: Complex[AnyArray, "m d"]
    dynes: Float[AnyArray, ""]
    edge_origins: tuple[int, ...] = eqx.field(static=True)  # where each of its edges was among the planned lead's
    has_closed_form: ClassVar[bool] = True

    @abc.abstractmethod
    def self_energy(self, z: Complex[Array, " k"]) -> Complex[Array, "k m m"]:
        """Σ(z + i dynes), on or above the real axis."""

    @property
    @abc.abstractmethod
    def edges(self) -> Float[Array, " edges"]:
        """The energies at which the self-energy has a square root. Their second half mirrors the first."""

    def holds(self, energies: Float[Array, " k"]) -> Bool[Array, " k"]:
        """Whether each of these energies lies in the continuum."""
        return constant(self)._in_bands(constant(energies)) | (self.dynes > 0)

    @abc.abstractmethod
    def _in_bands(self, energies: Float[Array, " k"]) -> Bool[Array, " k"]:
        """The same without broadening."""


class _WideBand(TracedLead):
    """A wide band, whose `gap` is None if it is normal for good."""

    gamma: Float[AnyArray, ""]
    gap: Complex[AnyArray, ""] | None
    sign: int = eqx.field(static=True)

    def self_energy(self, z: Complex[Array, " k"]) -> Complex[Array, "k m m"]:
        ports = len(self.contact)
        if self.gap is None:
            return jnp.broadcast_to(-0.5j * self.gamma * np.eye(ports), (len(z), ports, ports))
        pattern = singlets(ports // 2, self.sign)
        pairing = nambu_block(0 * pattern, self.gap * pattern, self.sign)
        return jnp.asarray(surface.wide_self_energy(self.gamma, pairing, abs(self.gap), z + 1j * self.dynes))

    @property
    def edges(self) -> Float[Array, " edges"]:
        return jnp.zeros(0) if self.gap is None or not self.edge_origins else jnp.abs(self.gap) * jnp.array([-1, 1])

    def _in_bands(self, energies: Float[Array, " k"]) -> Bool[Array, " k"]:
        return abs(energies) >= (0 if self.gap is None else jnp.abs(self.gap))


class _Chain(TracedLead):
    """One orbital to a cell, with a real hopping, and with on-site pairing unless `gap` is None."""

    coupling: Complex[AnyArray, "2 m"]
    level: Float[AnyArray, ""]
    gap: Complex[AnyArray, ""] | None
    hopping: Float[AnyArray, ""]

    def self_energy(self, z: Complex[Array, " k"]) -> Complex[Array, "k m m"]:
        green = surface.chain_green(self.level, self.gap, abs(self.hopping), z + 1j * self.dynes)
        return jnp.einsum("ia,kij,jb->kab", self.coupling.conj(), green, self.coupling)

    @property
    def edges(self) -> Float[Array, " edges"]:
        return _chain_edges(self.level, self.gap, self.hopping)

    def _in_bands(self, energies: Float[Array, " k"]) -> Bool[Array, " k"]:
        kinetic_squared = energies**2 - (0 if self.gap is None else jnp.abs(self.gap) ** 2)
        return (kinetic_squared >= 0) & (
            abs(abs(kinetic_squared) ** 0.5 - jnp.abs(self.level)) < 2 * jnp.abs(self.hopping)
        )


def _chain_edges(level: Any, gap: Any, hopping: Any) -> Any:
    """The band edges of a simple chain: both ends of its normal band, and the gap if the Fermi level lies between."""
    xp = namespace(level, gap, hopping)
    ends = level + 2 * abs(hopping) * np.array([-1, 1])
    if gap is not None:
        nearest = xp.maximum(abs(level) - 2 * abs(hopping), 0)
        squares = xp.append(ends, nearest) ** 2 + (gap * xp.conj(gap)).real
        ends = xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)
    return xp.concatenate([-ends, ends])


class _Cells(TracedLead):
    """Any periodic lead. Its Green's function and its edges come from the host."""

    coupling: Complex[AnyArray, "c m"]
    onsite: Complex[AnyArray, "c c"]
    hopping: Complex[AnyArray, "c c"]
    has_closed_form: ClassVar[bool] = False

    def self_energy(self, z: Complex[Array, " k"]) -> Complex[Array, "k m m"]:
        green = _surface_green(jnp.asarray(self.onsite), jnp.asarray(self.hopping), z + 1j * self.dynes)
        return jnp.einsum("ia,kij,jb->kab", self.coupling.conj(), green, self.coupling)

    @property
    def edges(self) -> Float[Array, " edges"]:
        """An edge moves by <w| δH(k) |w>, where w is the wave that stands still there."""
        count, cell = len(self.edge_origins), self.onsite.shape
        shapes = [jax.ShapeDtypeStruct((count,), float), jax.ShapeDtypeStruct((count, 2, *cell), complex)]
        edges, weights = _on_host(functools.partial(_standing_waves, count), shapes, self.onsite, self.hopping)
        blocks = jnp.stack([self.onsite, 2 * self.hopping])
        return with_derivatives_of(edges, jnp.einsum("ebij,bij->e", weights, blocks).real)

    def _in_bands(self, energies: Float[Array, " k"]) -> Bool[Array, " k"]:
        def in_bands(onsite: np.ndarray, hopping: np.ndarray, energies: np.ndarray) -> np.ndarray:
            return _analysed(onsite, hopping).holds(energies)

        return _on_host(in_bands, jax.ShapeDtypeStruct(energies.shape, bool), self.onsite, self.hopping, energies)


def traced_lead(lead: Lead | WideBandLead, planned: Reservoir, mu: Any, sign: int) -> TracedLead:
    """The lead of a junction with this `mu` and `sign`. It keeps the ports of the `planned` one, unless they vary."""
    plain, every_edge = planned.lead, tuple(range(len(planned.edges)))
    if isinstance(lead, WideBandLead):
        can_pair = (sign < 0 or len(lead.sites) % 2 == 0) and _may_be_nonzero(lead.gap)
        dynes = _array(lead.dynes if can_pair else 0.0)
        return _WideBand(
            plain.contact, dynes, every_edge, _array(lead.gamma), _array(lead.gap) if can_pair else None, sign
        )
    assert not isinstance(plain, WideLead)
    contact, coupling = _ports(lead, plain, sign)
    onsite = (lead.onsite + dagger(lead.onsite)) / 2 - mu * np.eye(len(lead.onsite))
    is_real = not np.iscomplexobj(lead.hopping) if is_traced(lead.hopping) else not lead.hopping.imag.any()
    if len(onsite) == 1 and is_real and not _may_be_nonzero(lead.hopping_gap) and plain.hopping.any():
        gap = _array(lead.gap[0, 0]) if sign < 0 and _may_be_nonzero(lead.gap) else None
        at_plan = _chain_edges(
            plain.onsite[0, 0].real, None if gap is None else plain.onsite[0, 1], plain.hopping[0, 0]
        )
        origins = tuple(np.abs(at_plan[:, None] - planned.edges).argmin(axis=1).tolist())
        level, hopping = _array(onsite[0, 0].real), _array(lead.hopping[0, 0].real)
        return _Chain(contact, _array(lead.dynes), origins, coupling, level, gap, hopping)
    blocks = (
        nambu_block(onsite, (lead.gap - sign * lead.gap.T) / 2, sign),
        nambu_block(lead.hopping, lead.hopping_gap, sign),
    )
    return _Cells(contact, _array(lead.dynes), every_edge, coupling, *(block + 0j for block in blocks))


def _array(number: Any) -> AnyArray:
    """A number as an array, which a compiled program takes as an argument and not as a constant."""
    return number if is_traced(number) else np.asarray(number)


def _may_be_nonzero(block: Any) -> bool:
    return is_traced(block) or bool(np.any(block))


def _ports(lead: Lead, planned: PeriodicLead, sign: int) -> tuple[AnyArray, AnyArray]:
    """The `contact` and the `coupling` of a `PeriodicLead`.

    Any but the planned coupling may touch any site. So its own rows become the ports, no more than the cell needs.
    """
    if not is_traced(lead.coupling, lead.coupling_gap):
        block = nambu_block(lead.coupling, lead.coupling_gap, sign)
        if np.abs(block - planned.coupling @ planned.contact).max() <= _SAME_COUPLING * np.abs(block).max():
            return planned.contact, planned.coupling
    xp, cell = namespace(lead.coupling, lead.coupling_gap), len(lead.onsite)
    rows = xp.vstack(
        [lead.coupling, lead.coupling_gap.conj()] if _may_be_nonzero(lead.coupling_gap) else [lead.coupling]
    )
    contact = xp.block([[rows, np.zeros(rows.shape)], [np.zeros(rows.shape), rows.conj()]])
    return contact + 0j, nambu_block(np.eye(cell, len(rows)), np.eye(cell, len(rows), cell), sign) + 0j


def _on_host(function: Any, shapes: Any, *arguments: Any) -> Any:
    """Calls a NumPy function from a program. It has no derivative, and for NaN it gives NaN, or False."""

    def on_arrays(*arrays: Any) -> Any:
        if not all(np.isfinite(array).all() for array in arrays):
            return jax.tree.map(lambda shape: np.full(shape.shape, shape.dtype != bool and np.nan, shape.dtype), shapes)
        with serial_blas():
            return function(*arrays)

    return ask_host(on_arrays, shapes, *arguments)


def _analysed(onsite: Complex[np.ndarray, "c c"], hopping: Complex[np.ndarray, "c c"]) -> Reservoir:
    """The lead with these cells, whose ports are its whole first cell."""
    return _analysed_once(np.stack([onsite, hopping]).tobytes(), len(onsite))


@functools.lru_cache(_REMEMBERED)
def _analysed_once(blocks: bytes, size: int) -> Reservoir:
    onsite, hopping = np.frombuffer(blocks, complex).reshape(2, size, size)
    return reservoir(PeriodicLead("traced", np.eye(size), onsite, hopping, np.eye(size)), splits_ends=False)


@jax.custom_jvp
def _surface_green(
    onsite: Complex[Array, "c c"], hopping: Complex[Array, "c c"], z: Complex[Array, " k"]
) -> Complex[Array, "k c c"]:
    """g(z) on the first cell."""

    def green(onsite: np.ndarray, hopping: np.ndarray, z: np.ndarray) -> np.ndarray:
        return _analysed(onsite, hopping).self_energy(z)

    return _on_host(green, jax.ShapeDtypeStruct((len(z), *onsite.shape), complex), onsite, hopping, z)


@_surface_green.defjvp
@numpy_rules
def _surface_green_derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Stein's equation, as at the top of this file."""
    (_, hopping, _), (by_onsite, by_hopping, by_z), green = primals, tangents, _surface_green(*primals)
    outward, inward = green @ hopping, dagger(hopping) @ green
    change = by_onsite - by_z[:, None, None] * np.eye(len(hopping))
    change += by_hopping @ green @ dagger(hopping) + hopping @ green @ dagger(by_hopping)
    shape = jax.ShapeDtypeStruct(green.shape, complex)
    return green, jax.lax.custom_linear_solve(
        lambda x: x - outward @ x @ inward,
        green @ change @ green,
        lambda _, source: _on_host(_solve_stein, shape, outward, inward, source),
        lambda _, source: _on_host(_solve_stein, shape, outward.mT, inward.mT, source),
    )


def _solve_stein(
    left: Complex[np.ndarray, "k c c"], right: Complex[np.ndarray, "k c c"], source: Complex[np.ndarray, "k c c"]
) -> Complex[np.ndarray, "k c c"]:
    """The X of X - left X right = source, one column after another in the Schur basis of `right`."""
    factors = [scipy.linalg.lapack.zgees(lambda _: 0, matrix) for matrix in right]
    triangle, basis = (np.array([factor[part] for factor in factors]) for part in (0, 3))
    columns = source @ basis
    for j in range(right.shape[-1]):
        known = columns[..., j, None] + left @ (columns[..., :j] @ triangle[:, :j, j, None])
        columns[..., j, None] = np.linalg.solve(np.eye(left.shape[-1]) - triangle[:, j, j, None, None] * left, known)
    return columns @ dagger(basis)


def _standing_waves(
    count: int, onsite: Complex[np.ndarray, "c c"], hopping: Complex[np.ndarray, "c c"]
) -> list[np.ndarray]:
    """So many band edges, and for each the means of conj(w_i) w_j and of exp(ik) conj(w_i) w_j over its standing waves.

    A lead that has gained edges since the plan keeps the innermost. One that has lost some repeats the outermost.
    """
    analysed, size = _analysed(onsite, hopping), len(onsite)
    assert isinstance(analysed.lead, PeriodicLead)
    places = np.arange(count) + (len(analysed.edges) - count) // 2
    edges = np.take(analysed.edges, places, mode="clip") if analysed.edges.size else np.zeros(count)
    weights = np.zeros((count, 2, size, size), complex)
    for weight, edge in zip(weights, edges):
        (alpha, beta), pairs = scipy.linalg.eig(*surface.transfer_pencil(analysed.lead, edge), homogeneous_eigvals=True)
        is_wave = np.abs(np.abs(alpha) - np.abs(beta)) < _STANDING * np.abs(beta)
        first, second = np.split(2**0.5 * pairs[:, is_wave] / np.linalg.norm(pairs[:, is_wave], axis=0), 2)
        speeds = np.abs(np.einsum("iw,ij,jw->w", first.conj(), hopping, second).imag)
        is_standing = speeds < _STANDING * np.abs(hopping).max()
        weight[:] = first.conj() * is_standing / max(is_standing.sum(), 1) @ np.stack([first.T, second.T])
    return [edges, weights]
