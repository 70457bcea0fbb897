"""Packs a junction and its driven places into an `Engine`. This is the border between the host and JAX.

A small center is stored in its own order, as one dense matrix. A large one is reordered into a band and cut into slabs.
"""

import functools
from dataclasses import dataclass, replace

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, namespace, round_up
from jaxbdg._util.sparse import band_order, pattern
from jaxbdg.drive.controls import Control
from jaxbdg.drive.entries import Entries, Factors, conjugated
from jaxbdg.drive.hamiltonian import DrivenHamiltonian
from jaxbdg.drive.table import Columns
from jaxbdg.drive.targets import Targets
from jaxbdg.stationary.filled import FilledStates
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.stationary.overlaps import Pieces
from jaxbdg.stationary.reader import MomentReader
from jaxbdg.transient.circuits import Circuits
from jaxbdg.transient.engine import Engine, Stepping
from jaxbdg.transient.feedback import Feedback, FeedbackState
from jaxbdg.transient.memory import MemoryKernel
from jaxbdg.transient.rest import AtRest
from jaxbdg.transient.step import Center, Probes

_LARGEST_DENSE = 160  # Nambu orbitals: beyond this, banded solves on the rows were measured to beat whole blocks
# These bear only on speed.
_FEW = 4  # orbitals: for a drive on no more, the kernel is quicker than plain steps on any center
_SLAB_SIZE = 12  # the least. Larger slabs mean fewer and fuller matrix products.
_NARROW = 4  # a band pays if the center is more than so many times as wide


@dataclass(frozen=True, eq=False)
class Layout:
    """One junction under one set of controls, as every run needs it, whatever its steps and its rows."""

    driven: DrivenHamiltonian
    targets: Targets
    columns: Columns  # how to compute the factors of the drive that the entries refer to
    at_rest: Factors
    reader: MomentReader
    engine: Engine

    @functools.cached_property
    def rest(self) -> AtRest:
        """The junction at rest, if its center is stored as one dense matrix."""
        return AtRest.of(self.engine.center, self.reader, self.at_rest)

    def finished(self, is_dense: bool) -> "Layout":
        """This layout with the readout that its steps need and, if it `is_dense`, with the kernel's coupling.

        A drive on most orbitals has no low rank, and takes plain steps. Damped overlaps leave those no basis.
        """
        center = self.engine.center
        few = max(_FEW if self.engine.feedback is None else 2 * _FEW, center.size / 2)
        is_narrow = is_dense and (len(self.rest.orbitals) <= few or center.has_damped_probes)
        readout, coupling = (self.rest.readout, self.rest.coupling) if is_narrow else (self.reader.readout, None)
        readout = readout.with_deep_states(self.columns.amplitude < 0, self.targets.turning)
        return replace(self, engine=replace(self.engine, readout=readout, coupling=coupling, has_basis=is_dense))

    @property
    def system(self) -> OpenSystem:
        return self.reader.system

    @property
    def leads(self) -> int:
        return len(self.system.ports)

    def stepping(
        self,
        filled: FilledStates,
        half_step: Float[AnyArray, ""],
        kernel: MemoryKernel,
        moments: Complex[np.ndarray, "2 pairs"],
        offset: Complex[AnyArray, "... 2 pairs"],
    ) -> Stepping:
        """All that a block needs to know of the size of its steps.

        Args:
            filled: the states that lead the rows, of which the bound ones are summed apart.
            half_step: δ, which may be traced.
            kernel: the leads' memory for this step.
            moments: the total and the bound ones at rest.
            offset: what has to be added to the moments of the midpoints, in all steps of a block or in each.
        """
        xp = namespace(half_step)
        return Stepping(
            half_step=xp.asarray(half_step),
            instant=kernel.instant,
            echo=kernel.echo,
            filling=np.pad(filled.filling, [(0, 0), (0, filled.tracked - len(filled.share))]),
            offset=xp.broadcast_to(offset, (len(kernel.echo), *moments.shape)),
            at_rest=self.engine.readout.observables(moments, self.at_rest)[0],
        )


def is_small(system: OpenSystem) -> bool:
    """Whether real rows take each block of steps as one dense matrix."""
    return system.center <= _LARGEST_DENSE


def lay_out(
    initial: InitialState, controls: tuple[Control, ...], is_dense: bool, observed: tuple[str, ...] | None = None
) -> Layout:
    """The layout for a drive that acts on these places. Unless it `is_dense`, the center may be stored as a band.

    `observed` is the option `observe`.
    """
    system, nambu, probed = initial.system, initial.system.nambu, initial.probed
    driven, targets = initial.under(controls, observed)
    center, place = arrange_center(system, driven.hamiltonian(), driven.contacts(), is_dense)
    reader = initial.reader(targets, place, center.size)
    if probed is not None and len(probed):
        of_electrons = np.array([driven.factor((), driven.gates(site)) for site in range(nambu.sites)])
        gauge = reader.placed(np.concatenate([of_electrons, conjugated(of_electrons)]))
        probes = _probes(reader, probed, driven.at_rest(), gauge)
        center = replace(center, probes=probes, has_damped_probes=nambu.is_broadened)
    interaction = initial.field_map and eqx.tree_at(lambda own: own.seen, initial.field_map, targets.undriven)
    circuits = Circuits.of(driven, targets)
    at_rest, feedback = driven.at_rest(), None  # only now have all factors of the drive been asked for
    if interaction or circuits:
        feedback = Feedback(
            interaction, circuits, FeedbackState(at_rest.mean_fields, circuits.at_rest() if circuits else None)
        )
    layout = Layout(driven, targets, driven.columns(), at_rest, reader, Engine(center, reader.readout, feedback, None))
    return layout.finished(is_dense)


def arrange_center(
    system: OpenSystem, hamiltonian: Entries, contacts: Entries, is_dense: bool
) -> tuple[Center, Int[np.ndarray, " center"]]:
    """The center without probes, and the place at which it stores each orbital."""
    touched, touch = np.unique(contacts.column, return_inverse=True)
    place, slabs, slab_size, width = _slabs(system, hamiltonian, is_dense)
    hamiltonian = hamiltonian._replace(row=place[hamiltonian.row], column=place[hamiltonian.column])
    contacts, ports = contacts._replace(column=touch), len(system.contacts)
    return Center(hamiltonian, contacts, place[touched], None, slabs, slab_size, width, ports), place


def _slabs(
    system: OpenSystem, hamiltonian: Entries, is_dense: bool
) -> tuple[Int[np.ndarray, " center"], int, int, int]:
    """The place of each orbital, and the number, size and reach of the slabs. A dense center is one slab."""
    size = system.center
    if not is_dense:
        at_rest = system.pattern[:size, :size].nonzero()
        order, width = band_order(pattern(size, [at_rest, (hamiltonian.row, hamiltonian.column)]))
        if _NARROW * width < size:
            slab = max(_SLAB_SIZE, width)
            return np.argsort(order), round_up(size, slab) // slab, slab, max(width, 1)
    return np.arange(size), 1, size, 0


def _probes(reader: MomentReader, probed: States | Pieces, at_rest: Factors, gauge: Int[np.ndarray, " size"]) -> Probes:
    """The followed levels, as the equation of their overlaps needs them."""
    system = reader.system
    if isinstance(probed, States):
        bras = reader.placed(probed.amplitudes[:, : system.center].conj().T).T
        return Probes(probed.energies, bras, system.full_fields(probed).conj(), at_rest, gauge)
    bras = reader.placed(probed.bras.T).T
    reference = np.hstack([probed.energies[:, None] * bras, probed.contacts])
    return Probes(probed.energies, bras, probed.fields, at_rest, gauge, reference)
