"""A lead as the independent leads that it is made of.

A strip falls apart into one chain for each transverse wave, a normal lead into electrons and holes, and one that
conserves spin into its spins. Chains have closed forms, and all else costs the cube of a sector's size.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import scipy
from jaxtyping import Complex, Float, Num

from jaxbdg._util.arrays import dagger
from jaxbdg.leads.surface import is_simple_chain
from jaxbdg.system.nambu import PeriodicLead, charges

T = TypeVar("T")

_REMEMBERED = 64  # cells, for each kind of analysis
_ROUNDING = 1e-13  # of the largest entry: a smaller one joins nothing
_BITS = 47  # of a pairing field, which hides the rounding that a phase leaves in it
_GENERIC = 0.8173, 0.4539 + 0.2761j, 0.3319  # weights that no model is likely to cancel


def identity(lead: PeriodicLead) -> bytes:
    """Bytes that are the same for all leads with these cells."""
    return (np.stack([lead.onsite, lead.hopping]) + 0j).tobytes()


@dataclass(frozen=True)
class _Cell:
    """A lead as the key of a cache, which compares only its cells."""

    identity: bytes
    lead: PeriodicLead = field(compare=False)


def once_per_cell(analyse: Callable[[PeriodicLead], T]) -> Callable[[PeriodicLead], T]:
    """Caches a function of a lead's cells alone. It is shown the lead with all of its first cell as the contact."""
    remembered = functools.lru_cache(_REMEMBERED)(lambda cell: analyse(cell.lead))

    @functools.wraps(analyse)
    def shared(lead: PeriodicLead) -> T:
        whole = np.eye(len(lead.onsite))
        return remembered(_Cell(identity(lead), replace(lead, contact=whole, coupling=whole)))

    return shared


def hole_image(lead: PeriodicLead) -> PeriodicLead:
    """The lead whose waves are the complex conjugates, at the opposite energies."""
    return replace(lead, onsite=-lead.onsite.conj(), hopping=-lead.hopping.conj())


def sectors(lead: PeriodicLead) -> list[tuple[PeriodicLead, Complex[np.ndarray, "c k"]]]:
    """Each sector, whose `contact` acts on the ports of the whole lead, and its orbitals within the cell."""
    ports = np.eye(len(lead.contact))
    if is_simple_chain(lead) and lead.onsite[0, 1]:
        return [(replace(lead, contact=ports), np.eye(2))]
    plain, turn = _without_phase(lead)
    independent = []
    for basis, onsite, hopping in _decomposed(plain):
        orbitals = turn[:, None] * basis
        coupling = dagger(orbitals) @ lead.coupling
        _, strengths, rows = np.linalg.svd(coupling, full_matrices=False)
        contact = rows[strengths > _ROUNDING * np.abs(lead.coupling).max()]
        contact = ports if len(contact) == len(ports) else contact
        independent.append((PeriodicLead(lead.name, contact, onsite, hopping, coupling @ dagger(contact)), orbitals))
    return independent


def _without_phase(lead: PeriodicLead) -> tuple[PeriodicLead, Complex[np.ndarray, " c"]]:
    """The same lead for every phase of its gap, and the factors on its orbitals that put the phase back."""
    blocks, is_hole = np.stack([lead.onsite, lead.hopping]), charges(len(lead.onsite)) < 0
    fields = blocks[:, ~is_hole][:, :, is_hole].ravel()
    if not fields.any():
        return lead, np.ones(len(is_hole))
    largest = np.abs(fields).max()
    turn = np.exp(-1j * np.angle(fields[np.argmax(np.abs(fields) > _GENERIC[0] * largest)]) * is_hole)
    grain = 2.0 ** (round(np.log2(largest)) - _BITS)
    rounded = np.round(turn.conj()[:, None] * blocks * turn / grain) * grain
    onsite, hopping = np.where(is_hole[:, None] != is_hole, rounded, blocks)
    return replace(lead, onsite=onsite, hopping=hopping), turn


@once_per_cell
def _decomposed(lead: PeriodicLead) -> list[tuple[np.ndarray, ...]]:
    """The orbitals, the on-site block and the hopping of each sector."""
    blocks, sign = np.stack([lead.onsite, lead.hopping]), charges(len(lead.onsite))
    floor, sub_leads = _ROUNDING * np.abs(blocks).max(), []
    for group in _joined(blocks, floor):
        among, basis = blocks[:, group][:, :, group], np.eye(len(sign))[:, group]
        waves = _transverse_waves(among, sign[group])
        turned = dagger(waves) @ among @ waves
        groups_of_waves = _joined(turned, floor)
        if len(groups_of_waves) == 1:
            sub_leads.append((basis, *among))
        else:
            sub_leads += [
                (basis @ waves[:, joined], *_tidied(turned[:, joined][:, :, joined], floor))
                for joined in groups_of_waves
            ]
    return sub_leads


def _joined(blocks: Num[np.ndarray, "2 c c"], floor: float) -> list[np.ndarray]:
    """The groups of orbitals that the blocks connect."""
    count, labels = scipy.sparse.csgraph.connected_components((np.abs(blocks) > floor).any(axis=0), directed=False)
    return [np.flatnonzero(labels == k) for k in range(count)]


def _transverse_waves(blocks: Num[np.ndarray, "2 c c"], sign: Float[np.ndarray, " c"]) -> Complex[np.ndarray, "c c"]:
    """The eigenvectors of a generic mixture of the blocks. Each has one charge, and lies within one sector."""
    onsite, hopping = blocks / (np.abs(blocks).max() or 1)
    mixture = _GENERIC[0] * onsite + _GENERIC[1] * hopping + _GENERIC[2] * (onsite @ onsite + hopping @ dagger(hopping))
    by_charge = [mixture[sign == charge][:, sign == charge] for charge in (1, -1)]
    return scipy.linalg.block_diag(*(np.linalg.eigh(block + dagger(block))[1] for block in by_charge))


def _tidied(blocks: Num[np.ndarray, "2 c c"], floor: float) -> Num[np.ndarray, "2 c c"]:
    """A sector's on-site block and hopping, without the rounding that would hide a simple chain."""
    onsite, hopping = np.where(np.abs(blocks) > floor, blocks, 0)
    blocks = np.stack([(onsite + dagger(onsite)) / 2, hopping])
    if len(onsite) != 2:
        return blocks
    chain = blocks.copy()
    chain[:, 1, 1] = -(level := blocks[:, 0, 0].real)
    chain[:, 0, 0] = level
    return chain if np.abs(chain - blocks).max() <= floor else blocks
