"""The engine for one independent part of a junction. It reads that part's share of the whole junction's observables.

A part need not hold the particle-hole partners of its states. So each row has its own occupation as its weight, and
only its own moments are read. That also makes the holes of a junction without pairing needless.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Num

from jaxbdg._util.arrays import dagger
from jaxbdg.drive.controls import Control
from jaxbdg.drive.entries import Entries
from jaxbdg.drive.hamiltonian import DrivenHamiltonian, Entry, to_entries
from jaxbdg.drive.moments import Readout
from jaxbdg.stationary.filled import FilledStates
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.reader import MomentReader
from jaxbdg.stationary.thermal import Continuum
from jaxbdg.transient.contour.splitting import ROUNDING, Part, independent_parts
from jaxbdg.transient.engine import Engine
from jaxbdg.transient.layout import Layout, arrange_center


def conserved_parts(system: OpenSystem, controls: tuple[Control, ...]) -> list[Part]:
    """The independent parts that a drive on these places keeps apart, or none if the junction does not split."""
    driven, size = DrivenHamiltonian(system.nambu, controls, interacting=False), system.center
    couplings = _by_factor(driven.hamiltonian(), (size, size)).values()
    contacts = _by_factor(driven.contacts(), (len(system.contacts), size)).values()
    return independent_parts(system, list(couplings), list(contacts)) if couplings and contacts else []


def _by_factor(entries: Entries, shape: tuple[int, int]) -> dict[int, Any]:
    """The sparse matrix that each factor of the drive multiplies."""
    matrices = {}
    for drive in np.unique(entries.drive).tolist():
        rows, columns, values = (array[entries.drive == drive] for array in entries[:3])
        matrices[drive] = scipy.sparse.csr_array((values, (rows, columns)), shape)
    return matrices


class PartLayout(NamedTuple):
    """All that the contour method needs of one part."""

    layout: Layout
    continuum: Continuum
    levels: FilledStates  # its bound states that are not empty, each with its own occupation as its weight


def lay_out_part(whole: Layout, part: Part, initial: InitialState) -> PartLayout:
    """The part's share of the `whole` junction's layout and initial state."""
    hamiltonian = _projected(whole.driven.hamiltonian(), part.orbitals, part.orbitals)
    contacts = _projected(whole.driven.contacts(), part.ports, part.orbitals)
    center, place = arrange_center(part.system, hamiltonian, contacts, is_dense=True)
    readout = _readout(whole.engine.readout, scipy.linalg.block_diag(part.orbitals, part.ports, part.ports))

    levels = part.project(whole.system, initial.bound.mirrored)
    is_own = np.linalg.norm(levels.amplitudes, axis=1) > ROUNDING
    levels, occupations = levels[is_own], initial.levels.occupations[is_own]
    is_filled = occupations > ROUNDING
    filled = FilledStates(levels[is_filled], occupations[is_filled], occupations[is_filled], defect=0.0)

    # The thermal sums give f - 1/2. The half of all states is 1/2 by completeness, less that of the bound ones.
    reader = MomentReader(part.system, readout, np.equal(readout.left[0], readout.right[0]) / 2, place, center.size)
    amplitudes = reader.amplitudes(FilledStates(levels, occupations, occupations, defect=0.0), slice(None))
    halves = np.outer([0.5, 0], np.ones(len(levels)))
    reader = replace(reader, constant=reader.constant - readout.plain_sum(amplitudes, halves))
    layout = replace(whole, reader=reader, engine=Engine(center, readout, None, None)).finished(is_dense=True)
    return PartLayout(layout, Continuum(part.system, levels), filled)


def _projected(
    entries: Entries, left: Num[np.ndarray, "rows own_rows"], right: Num[np.ndarray, "columns own_columns"]
) -> Entries:
    """The entries of left† A(t) right, where A(t) has the given ones."""
    projected = []
    for drive, whole in _by_factor(entries, (len(left), len(right))).items():
        matrix = dagger(left) @ (whole @ right)
        places = np.argwhere(np.abs(matrix) > ROUNDING * abs(whole).max()).tolist()
        projected += [Entry(i, j, matrix[i, j], drive) for i, j in places]
    return to_entries(projected)


def _readout(whole: Readout, lift: Num[np.ndarray, "amplitudes own"]) -> Readout:
    """The readout of the whole junction's observables from a part's amplitudes z, where the whole's are lift @ z."""
    feeds = [np.flatnonzero(row).tolist() for row in lift]
    moments: dict[tuple[int, int], int] = {}
    entries = []
    for row, moment, value, drive, _ in zip(*whole.entries):
        i, j = whole.left[0, moment], whole.right[0, moment]
        for a, b in ((a, b) for a in feeds[i] for b in feeds[j]):
            index = moments.setdefault((a, b), len(moments))
            entries.append(Entry(row, index, value * lift[i, a] * np.conj(lift[j, b]), drive))
    # Each moment stands in for its own partner, which is why its indices come twice.
    left, right = (np.stack([indices, indices]) for indices in np.array(list(moments)).T)
    return Readout(left, right, -np.ones(len(moments)), to_entries(entries), whole.count)
