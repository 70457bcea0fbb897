"""The waves inside a lead at one energy: propagating ones for scattering, and decaying ones for bound states."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Num

from jaxbdg._util.arrays import dagger
from jaxbdg.leads import surface
from jaxbdg.leads.reservoir import reservoir
from jaxbdg.leads.sectors import sectors
from jaxbdg.system.nambu import PeriodicLead, WideLead, charges

ABOVE = 1e-16  # of the largest energy, added to each level: a bound state at this very energy then does no harm
_ON_CIRCLE, _SAME = 1e-7, 1e-9  # for the factors exp(ik) of waves that propagate, and of those that are degenerate
_STANDING = 3e-6  # of the hopping: the speed within about 1e-11 of a band edge
_SHIFTS = 0.43 + 0.52j, -0.61 + 0.27j, 0.13 - 0.48j  # factors that no wave is likely to have
_WELL_POSED = 1e5  # the largest entry of a shifted inverse, beyond which the next shift is tried
_RANK = 1e-13  # of the hopping's largest singular value: a smaller one is rounding
_TAIL_RANK = 1e-10  # the same for the equations of a tail, which are singular at an end state


class Boundary(NamedTuple):
    """What a sector of a lead adds to the equations of the center, whose amplitude on its contact is x.

    It has unknowns w of its own, which begin with the outgoing waves. With the incoming waves a,

        equations w = absorb x + source a,      and the field on the contact is  self_energy x + push a + emit w.
    """

    contact: Complex[np.ndarray, "m ports"]
    equations: Complex[np.ndarray, "w w"]
    absorb: Complex[np.ndarray, "w m"]
    source: Complex[np.ndarray, "w in"]
    self_energy: Complex[np.ndarray, "m m"]
    push: Complex[np.ndarray, "m in"]
    emit: Complex[np.ndarray, "m w"]
    incoming: tuple[str, ...]
    outgoing: tuple[str, ...]

    @property
    def matrices(self) -> tuple[np.ndarray, ...]:
        """The matrices of the equations above, which are joined for all sectors along their diagonals."""
        return self.equations, self.absorb, self.source, self.self_energy, self.push, self.emit


def boundaries(lead: PeriodicLead | WideLead, energy: float) -> list[Boundary]:
    """What each sector of a lead adds to the scattering problem at this energy."""
    if lead.dynes:
        return [_absorbing(lead, energy)]
    if isinstance(lead, WideLead):
        return [_wide(lead, energy)]
    sign = charges(len(lead.onsite))
    return [_periodic(sector, energy, sign @ np.abs(orbitals) ** 2) for sector, orbitals in sectors(lead)]


def _on_edge(lead: PeriodicLead | WideLead, energy: float) -> ValueError:
    """The error for an energy at which a wave stands still."""
    return ValueError(
        f"energy {energy:g} lies on a band edge of lead {lead.name!r}, where waves stand still. Move it slightly."
    )


def _absorbing(lead: PeriodicLead | WideLead, energy: float) -> Boundary:
    """The boundary of a broadened lead, through which no wave travels. It adds only its self-energy."""
    (sigma,) = reservoir(lead, splits_ends=False).self_energy(np.array([energy]))
    none = sigma[:0]
    return Boundary(np.eye(len(sigma)), none[:, :0], none, none[:, :0], sigma, none.T, none.T, (), ())


def _wide(lead: WideLead, energy: float) -> Boundary:
    """The boundary of a wide band. With W = sqrt(i (Σ - Σ†)), the outgoing waves are a - i W† x."""
    if lead.gap and abs(abs(energy) - lead.gap) <= _STANDING**2 * lead.gap:
        raise _on_edge(lead, energy)
    sigma = surface.self_energy(lead, np.array([energy + 0j]))[0]
    rates, vectors = np.linalg.eigh(1j * (sigma - dagger(sigma)))
    root = (vectors * np.sqrt(np.maximum(rates, 0))) @ dagger(vectors)  # its columns are the lead's own waves
    count = len(root) if lead.gamma and abs(energy) >= lead.gap else 0
    root, kinds = root[:, :count], _kinds(root[:, :count], charges(len(root)))
    identity = np.eye(count)
    return Boundary(np.eye(len(sigma)), identity, -1j * dagger(root), identity, sigma, root, 0 * root, kinds, kinds)


def _periodic(lead: PeriodicLead, energy: float, sign: Float[np.ndarray, " c"]) -> Boundary:
    """The boundary of one periodic sector, whose orbitals have the charges `sign`.

    With hopping = A B†, all that neighbouring cells know of each other is the link (A†ψ_j, B†ψ_j+1). The unknowns are
    the amplitudes of the waves on the link that leaves cell 0, and then that cell itself.
    """
    left, strengths, right = np.linalg.svd(lead.hopping)
    rank = int(np.sum(strengths > _RANK * strengths[0]))
    left, right, strengths = left[:, :rank], dagger(right[:rank]), strengths[:rank]
    cell = (energy + 1j * ABOVE * surface.energy_range(lead)) * np.eye(len(sign)) - lead.onsite
    decaying, factors = _links(lead, energy, left, strengths, right)
    incoming, outgoing = _propagating(lead, energy, factors, sign)
    if not len(incoming.factors) == len(outgoing.factors) == rank - decaying.shape[1]:
        raise _on_edge(lead, energy)

    def residual(links: np.ndarray) -> np.ndarray:
        return np.vstack([-(left * strengths) @ links[rank:], -strengths[:, None] * links[:rank]])

    ins, outs = (
        residual(np.vstack([dagger(left) @ waves, dagger(right) @ waves * turns]))
        for turns, waves in (incoming, outgoing)
    )
    equations = np.hstack([outs, residual(decaying), np.vstack([cell, dagger(left * strengths)])])
    absorb, emit = np.pad(lead.coupling, [(0, rank), (0, 0)]), np.pad(dagger(lead.coupling), [(0, 0), (rank, 0)])
    self_energy, push = np.zeros((len(emit), len(emit))), np.zeros((len(emit), ins.shape[1]))
    kinds = _kinds(incoming.waves, sign), _kinds(outgoing.waves, sign)
    return Boundary(lead.contact, equations, absorb, -ins, self_energy, push, emit, *kinds)


def _links(
    lead: PeriodicLead,
    energy: float,
    left: Complex[np.ndarray, "c rank"],
    strengths: Float[np.ndarray, " rank"],
    right: Complex[np.ndarray, "c rank"],
) -> tuple[Complex[np.ndarray, "2*rank decaying"], Complex[np.ndarray, " propagating"]]:
    """A basis of the links of all decaying waves, and the factors exp(ik) of the propagating ones."""
    size, rank = left.shape
    if not rank:
        return np.zeros((0, 0)), np.zeros(0)
    # Each solution of a cell's equation ties the link before it to the one after it.
    equation = np.hstack([energy * np.eye(size) - lead.onsite, -right * strengths, -left * strengths])
    cell, behind, ahead = np.split(scipy.linalg.qr(dagger(equation))[0][:, size:], [size, size + rank])
    before, after = np.vstack([behind, dagger(right) @ cell]), np.vstack([dagger(left) @ cell, ahead])
    for shift in _SHIFTS:  # 1 / (factor - shift) is finite, also for a wave that ends after one cell
        *_, inverse, is_singular = scipy.linalg.lapack.zgesv((after - shift * before).T, before.T)
        if not is_singular and np.abs(inverse).max() < _WELL_POSED:
            break
    if is_singular:  # the energy is that of a flat band
        raise _on_edge(lead, energy)
    triangle, vectors, count = scipy.linalg.schur(
        inverse.T, "complex", sort=lambda value: abs(1 + shift * value) < (1 - _ON_CIRCLE) * abs(value)
    )
    values = np.diag(triangle)[count:]
    values = values[np.abs(1 + shift * values) < (1 + _ON_CIRCLE) * np.abs(values)]
    return vectors[:, :count], shift + 1 / values


class _Waves(NamedTuple):
    """Waves ψ_j = factor^j ψ_0 that propagate in one direction."""

    factors: Complex[np.ndarray, " waves"]
    waves: Complex[np.ndarray, "c waves"]  # on cell 0, scaled to unit current


def _propagating(
    lead: PeriodicLead, energy: float, factors: Complex[np.ndarray, " waves"], sign: Float[np.ndarray, " c"]
) -> tuple[_Waves, _Waves]:
    """The incoming waves and the outgoing ones, from the factors exp(ik) of all that propagate.

    Degenerate waves are separated by their velocity dH/dk, and then by their charge.
    """
    by_way: dict[int, list[tuple[complex, np.ndarray]]] = {-1: [], 1: []}
    left = list(factors[np.argsort(np.angle(factors))])
    while left:
        cluster = [other for other in left if abs(other - left[0]) < _SAME]
        left = [other for other in left if abs(other - cluster[0]) >= _SAME]
        factor = np.exp(1j * np.angle(np.mean(cluster)))
        forward = factor * lead.hopping
        levels, vectors = np.linalg.eigh(lead.onsite + forward + dagger(forward))
        basis = vectors[:, np.argsort(np.abs(levels - energy))[: len(cluster)]]
        speeds, turn = np.linalg.eigh(dagger(basis) @ (1j * (forward - dagger(forward))) @ basis)
        if len(speeds) < len(cluster) or np.abs(speeds).min() < _STANDING * np.abs(lead.hopping).max():
            raise _on_edge(lead, energy)
        for way, moving in by_way.items():  # among waves that move the same way, separate electrons from holes
            waves = (basis @ turn / np.sqrt(np.abs(speeds)))[:, way * speeds > 0]
            moving += [(factor, wave) for wave in (waves @ np.linalg.eigh(-dagger(waves) * sign @ waves)[1]).T]
    incoming, outgoing = (
        _Waves(
            np.array([factor for factor, _ in moving]),
            np.reshape([wave for _, wave in moving], (len(moving), len(sign))).T,
        )
        for moving in by_way.values()
    )
    return incoming, outgoing


def _kinds(waves: Num[np.ndarray, "c waves"], sign: Float[np.ndarray, " c"]) -> tuple[str, ...]:
    """Whether each wave is more of an "electron" or of a "hole"."""
    return tuple("electron" if charge > 0 else "hole" for charge in sign @ np.abs(waves) ** 2)


def tail(
    lead: PeriodicLead, energy: float, contact: Complex[np.ndarray, " m"], field: Complex[np.ndarray, " m"], cells: int
) -> Complex[np.ndarray, "cells c"]:
    """A bound state on the first cells of a lead.

    It is the decaying wave that the state's amplitude on the `contact` excites, and that acts back with its `field`.
    """
    size = len(lead.onsite)
    waves, s, t = surface.decaying_waves(lead, energy + 1j * surface.infinitesimal(lead))
    first, second = waves[:size], waves[size:]
    equations = np.vstack(
        [(energy * np.eye(size) - lead.onsite) @ first - lead.hopping @ second, dagger(lead.coupling) @ first]
    )
    amplitudes = scipy.linalg.lstsq(equations, np.concatenate([lead.coupling @ contact, field]), cond=_TAIL_RANK)[0]
    advance, by_cell = np.linalg.solve(t, s), []
    for _ in range(cells):
        by_cell.append(first @ amplitudes)
        amplitudes = advance @ amplitudes
    return np.array(by_cell)
