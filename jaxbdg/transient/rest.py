"""The junction at rest as the kernel needs it: which amplitudes a drive touches, and the `FreeBlock` for a step size.

This runs in NumPy, and so costs a program nothing, unless the size of a step is traced.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, dagger, namespace, repeat
from jaxbdg.drive.entries import Entries, Factors, conjugated
from jaxbdg.drive.moments import Readout
from jaxbdg.stationary.reader import MomentReader
from jaxbdg.system.nambu import swapped_halves
from jaxbdg.transient.kernel import Coupling, FreeBlock
from jaxbdg.transient.memory import MemoryKernel
from jaxbdg.transient.step import Center


@dataclass(frozen=True, eq=False)
class AtRest:
    """The equations of the *state* x, which is the center followed by its overlaps with the followed levels:

        i x' = H x + V† y + φ,      b = V x + β.

    y is the leads' field, which answers b. The drive makes φ = δH x + δV† y and β = δV x, and through them it also
    moves the overlaps. The amplitudes of a step are z = (x, b, y).
    """

    hamiltonian: Complex[np.ndarray, "state state"]
    contacts: Complex[np.ndarray, "M state"]
    pushes: Complex[np.ndarray, "state M"]  # how the fields act: V†, followed by their push on the overlaps
    driven: Complex[np.ndarray, "state r"]  # how φ and β act on the state
    orbitals: Int[np.ndarray, " orbitals"]  # that the drive touches
    ports: Int[np.ndarray, " ports"]  # of the leads that it touches
    watched: Int[np.ndarray, " amplitudes"]  # the z that observables are made of
    readout: Readout  # from those alone
    coupling: Coupling
    center: int  # orbitals

    @classmethod
    def of(cls, center: Center, reader: MomentReader, at_rest: Factors) -> "AtRest":
        """For a `center` that is stored as one dense matrix, whose entries have these factors before t = 0."""
        system, probes, own = reader.system, center.probes, slice(reader.system.center)
        energies = np.zeros(0) if probes is None else probes.energies
        hamiltonian = scipy.linalg.block_diag(system.nambu.hamiltonian + 0j, np.diag(energies))
        contacts = np.pad(system.contacts[:, own] + 0j, [(0, 0), (0, reader.probes)])
        pushes = dagger(contacts)
        if (pieces := reader.pieces) is not None:
            on_center = pieces.bras @ system.nambu.hamiltonian - pieces.energies[:, None] * pieces.bras
            hamiltonian[system.center :, own] = on_center + pieces.fields @ contacts[:, own]
            pushes[system.center :] = pieces.bras @ pushes[own] - pieces.contacts

        orbitals, ports, entries = _touched(center, system.ports)
        driven = np.pad(np.eye(system.center, dtype=complex)[:, orbitals], [(0, 0), (0, len(ports))])
        if probes is not None:
            driven = np.vstack([driven, np.hstack([probes.bras[:, orbitals], probes.fields[:, ports]])])
        before = np.zeros((driven.shape[1],) * 2, complex)
        np.add.at(before, (entries.row, entries.column), entries.values(at_rest))
        coupling = Coupling(entries, before, contacts[np.ix_(ports, orbitals)])

        # The overlaps are read in another gauge, which takes the whole center.
        readout, for_probes = reader.readout, np.arange(len(hamiltonian) * (probes is not None))
        watched = np.unique(np.concatenate([readout.left.ravel(), readout.right.ravel(), for_probes]))
        left, right = np.searchsorted(watched, [readout.left, readout.right])
        readout = replace(readout, left=left, right=right)
        return cls(hamiltonian, contacts, pushes, driven, orbitals, ports, watched, readout, coupling, system.center)

    def partners(self, leads: list[slice]) -> Float[np.ndarray, "z z"]:
        """The J for which J z* is the particle-hole partner of z, in the general form. The levels ascend."""
        on_ports = scipy.linalg.block_diag(np.eye(0), *(swapped_halves(lead.stop - lead.start) for lead in leads))
        levels = np.eye(len(self.hamiltonian) - self.center)[::-1]
        return scipy.linalg.block_diag(swapped_halves(self.center), levels, on_ports, -on_ports)

    def block(self, half_step: Float[AnyArray, ""], kernel: MemoryKernel) -> FreeBlock:
        """A block with all amplitudes z, whose basis is its inputs: the state before it, and each step's history.

        Its outputs are the state after it, and each step's b. The kernel's force on an orbital is φ + V₀† κ_0 β.
        """
        xp, (ports, size), steps = namespace(half_step), self.contacts.shape, len(kernel.echo)
        inputs, instant, own_instant = size + steps * ports, kernel.instant, kernel.instant[self.ports][:, self.ports]
        columns = np.eye(inputs + self.driven.shape[1], dtype=complex)  # the inputs, and a force in the first step
        state, history, total, beta = np.split(columns, [size, inputs, inputs + len(self.orbitals)])
        phi = total - dagger(self.coupling.contacts) @ own_instant @ beta
        embedded = self.hamiltonian + self.pushes @ instant @ self.contacts
        inverse = dense.inverse(np.eye(size) + 1j * half_step * embedded)

        def step(before: tuple[AnyArray, ...]) -> tuple[tuple[AnyArray, ...], AnyArray]:
            state, history, force, added = before  # the first entry of the history is always the one that is due
            midpoint = inverse @ (state - 1j * half_step * (self.pushes @ (history[0] + instant @ added) + force))
            contact, after = self.contacts @ midpoint + added, 2 * midpoint - state
            later = xp.concatenate([history[1:], 0 * history[:1]]) + kernel.echo @ contact
            field, touched = history[0] + instant @ contact, [midpoint[self.orbitals], history[0][self.ports]]
            return (after, later, 0 * force, 0 * added), xp.vstack([after, midpoint, contact, field, *touched])

        forced = self.driven @ xp.vstack([phi, beta]), np.eye(ports)[:, self.ports] @ beta
        found = repeat(step, (state, history.reshape(steps, ports, len(columns)), *forced), steps, xp)[1]
        later_forces = causal(found[..., inputs:]).reshape(steps, found.shape[1], -1)
        found = xp.concatenate([found[..., :inputs], later_forces], axis=2)
        after, amplitudes, touched = xp.split(found, [size, 2 * size + 2 * ports], axis=1)
        outputs = xp.vstack([after[-1], *amplitudes[:, size : size + ports]])
        stiffness = dense.inverse(-1j * half_step * inverse[self.orbitals][:, self.orbitals])
        return FreeBlock(touched, amplitudes, outputs, stiffness, own_instant)

    def to_inputs(
        self, half_step: Float[AnyArray, ""], kernel: MemoryKernel, steps: int
    ) -> Complex[AnyArray, "inputs steps_u"]:
        """The matrix from the midpoints u = (x, y) of so many steps without a force to the inputs that they came from.

        The state before them is (1 + iδH) x + iδ V† y, and the history is y_m - Σ_j κ_j V x_m-j.
        """
        xp, (ports, size) = namespace(half_step), self.contacts.shape
        center, fields = np.split(np.eye(size + ports), [size])
        state = center + 1j * half_step * np.hstack([self.hamiltonian, self.pushes])
        echoes = xp.concatenate([kernel.instant[None], kernel.echo[: steps - 1]]) @ (self.contacts @ center)
        later = (steps - 1) * (size + ports)
        return xp.vstack([xp.pad(state, [(0, 0), (0, later)]), np.kron(np.eye(steps), fields) - causal(echoes)])


def causal(terms: Complex[AnyArray, "steps m n"]) -> Complex[AnyArray, "steps*m steps*n"]:
    """The matrix with terms[j] on its j-th diagonal of blocks below the main one."""
    steps, height, width = terms.shape
    lag = np.subtract.outer(np.arange(steps), np.arange(steps))
    return (terms[lag] * (lag >= 0)[..., None, None]).swapaxes(1, 2).reshape(steps * height, steps * width)


def _touched(
    center: Center, leads: list[slice]
) -> tuple[Int[np.ndarray, " orbitals"], Int[np.ndarray, " ports"], Entries]:
    """The orbitals and the ports whose equations change, and the entries of [[H, V†], [V, 0]] among them that do.

    A lead joins all its ports within a step, and so all the orbitals that it touches. Without any drive, the first
    site stands in.
    """
    hamiltonian, contacts = center.hamiltonian, center.contacts._replace(column=center.touched[center.contacts.column])
    is_driven = np.isin(np.arange(center.ports), contacts.row[contacts.is_driven])
    for lead in leads:
        is_driven[lead] = is_driven[lead].any()
    varies = hamiltonian.is_driven | (hamiltonian.mean_field > 1)
    orbitals, ports = (
        np.union1d(hamiltonian.row[varies], contacts.column[is_driven[contacts.row]]),
        is_driven.nonzero()[0],
    )
    orbitals = orbitals if orbitals.size else np.unique([0, center.size // 2])

    row, column, *values = (array[varies] for array in hamiltonian)
    within = np.searchsorted(orbitals, row), np.searchsorted(orbitals, column), *values
    row, column, value, drive, mean_field = (array[contacts.is_driven] for array in contacts)
    port, orbital = len(orbitals) + np.searchsorted(ports, row), np.searchsorted(orbitals, column)
    forward, backward = (port, orbital, value, drive), (orbital, port, value.conj(), conjugated(np.asarray(drive)))
    return orbitals, ports, Entries(*map(np.concatenate, zip(within, (*forward, mean_field), (*backward, mean_field))))
