"""The drive and the observables as small matrices, on the few orbitals that they touch.

The drive has two kinds of parameter, with H(θ, p) = H + δ(θ) + Σ p_c V_c.

- An **angle** θ is the integral of the bias on a superconductor, less half the phase that is added to a lead's gap. It
  is gauged onto the hoppings that leave the lead and its electrode, so δ(θ) has entries only there.
- A **potential** p is a gate, a term, or the bias on a normal lead. It stays in the Hamiltonian. V_c may be extended,
  but the drive acts on the Fermi sea only through [V_c, H], which has entries where V_c changes or meets pairing.

The **ports** P are the orbitals of the center on which δ, one of those commutators or an observable has entries,
followed by the fields y of the leads that take part. A field is a vector in the lead like any other: the contact is
|y> V + V† <y|.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, dagger
from jaxbdg._util.sparse import Matrix, has_entries, nonzeros, to_sparse
from jaxbdg.drive.controls import Control
from jaxbdg.drive.entries import Entries, Factors
from jaxbdg.drive.hamiltonian import DrivenHamiltonian
from jaxbdg.drive.targets import Targets
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import Nambu, charges

_MOST_ANGLES = 2  # the step is tabulated on a grid of all angles, which would have hundreds of points for a third


def turned_leads(nambu: Nambu, controls: tuple[Control, ...]) -> list[int]:
    """The leads that have an angle: their phase is driven, or they are biased and have a condensate."""

    def has_condensate(index: int) -> bool:
        electrode = np.array(nambu.electrodes.get(nambu.lead_names[index], ()), int)
        return nambu.leads[index].is_paired or has_entries(nambu.sparse[electrode][:, nambu.sites :])

    kinds = [(control.kind, control.where[0]) for control in controls if control.kind in ("bias", "phase")]
    return sorted({lead for kind, lead in kinds if kind == "phase" or has_condensate(lead)})


def unserved_drive(nambu: Nambu, controls: tuple[Control, ...]) -> str | None:
    """What keeps a drive from being written with angles and potentials, or None."""
    owners = {site: name for name, sites in nambu.electrodes.items() for site in sites}
    for control in controls:
        if control.kind in ("peierls", "pairing"):
            return control.label
        if control.kind == "terms" and any(owners.get(i) != owners.get(j) for i, j, _ in control.where):
            return f"{control.label}, which crosses the border of an electrode"
    if len(turned_leads(nambu, controls)) > _MOST_ANGLES:
        return f"a bias or a phase on more than {_MOST_ANGLES} superconductors"
    return None


class Ports:
    """The r ports of one junction, under one set of controls and for some observables.

    Attributes:
        turned: the lead of each angle.
        potentials: the control of each potential.
        matrices: the V_c on the center, each with the largest entry 1.
        lead_charges: what each V_c adds to the energies in the leads, by their M contacts, as (potentials, M).
        orbitals, fields: the ports on the center, and then those among the leads' contacts.
        turning, driven, seen: the places among the ports that δ touches, δ or a commutator, and the observables.
        commutators: -i [V_c, H] on the ports.
        white: the limit Σ∞ of the self-energy on each contact. It is -iΓ/2 for a wide band, and otherwise 0.
    """

    def __init__(
        self, system: OpenSystem, controls: tuple[Control, ...], operators: Mapping[str, Any], observed: tuple[str, ...]
    ) -> None:
        self.system, nambu = system, system.nambu
        self.turned = turned_leads(nambu, controls)
        self.potentials = list({control[:2]: control for control in controls if not self.turns(control)}.values())
        self.matrices = [self._matrix(control) for control in self.potentials]
        self.lead_charges = np.zeros((len(self.potentials), len(system.contacts)))
        for k, control in enumerate(self.potentials):
            if control.kind == "bias":
                contacts = system.ports[control.where[0]]
                self.lead_charges[k, contacts] = charges(contacts.stop - contacts.start)
        self.white = np.concatenate([[], *(lead.at_infinity.diagonal() for lead in system.reservoirs)])

        angles = tuple(Control("bias", (lead,), "") for lead in self.turned)
        driven = DrivenHamiltonian(nambu, angles, interacting=False)
        self.targets = Targets(nambu, angles, driven, dict(operators), None, observed=observed)
        self._readout, self._completeness = self.targets.readout(np.arange(system.center + 2 * len(system.contacts)))
        center = driven.hamiltonian()
        self._center, self._contacts = Entries(*(array[center.is_driven] for array in center)), driven.contacts()
        self._windings = driven.columns(multiple=1).windings
        self._turned_contacts = Entries(*(array[self._contacts.is_driven] for array in self._contacts))
        self._as_entries = [matrix.tocoo() for matrix in (nambu.sparse, *self.matrices)]

        # Orbitals and fields are first counted together, as all of the center followed by all contacts.
        commutators = [self._commutator(*potential) for potential in zip(self.matrices, self.lead_charges)]
        turning = self._with_contacts(np.concatenate([self._center.row, system.center + self._turned_contacts.row]))
        amplitudes = np.append(self._readout.left[0], self._readout.right[0])
        is_field = amplitudes >= system.center + len(system.contacts)
        seen = self._with_contacts(amplitudes - len(system.contacts) * is_field)
        self._places = self._with_contacts(
            np.concatenate([turning, seen, *(each.nonzero()[0] for each in commutators)])
        )
        self.orbitals = self._places[self._places < system.center]
        self.fields = self._places[len(self.orbitals) :] - system.center
        self.turning, self.seen = np.searchsorted(self._places, turning), np.searchsorted(self._places, seen)
        self.commutators = [self._on_ports(each) for each in commutators]
        self.driven = np.unique(np.concatenate([self.turning, *(each.nonzero()[0] for each in self.commutators)]))

    def __len__(self) -> int:
        return len(self._places)

    def turns(self, control: Control) -> bool:
        """Whether a control adds to an angle."""
        return control.kind in ("bias", "phase") and control.where[0] in self.turned

    def contacts(self, angles: Float[np.ndarray, " angles"]) -> Complex[np.ndarray, "M touched"]:
        """V(θ), from the orbitals that the system's leads have `touched` to all contacts."""
        entries, touched = self._contacts, self.system.touched
        places = entries.row, np.searchsorted(touched, entries.column)
        return _summed((len(self.system.contacts), len(touched)), places, entries.values(self._factors(angles)))

    def hamiltonians(
        self, angles: Float[np.ndarray, " angles"], values: Float[np.ndarray, " potentials"]
    ) -> list[Matrix]:
        """Terms in the COO format whose sum is H(θ, p) on the center."""
        entries, terms = self._center, [value * matrix for value, matrix in zip(values, self._as_entries[1:])]
        if entries.row.size:
            change = entries.values(self._factors(angles)) - entries.coefficient
            terms.append(scipy.sparse.coo_array((change, (entries.row, entries.column)), self._as_entries[0].shape))
        return [self._as_entries[0], *terms]

    def change(self, angles: Float[np.ndarray, " angles"]) -> Complex[np.ndarray, "turning turning"]:
        """δ(θ) on the `turning` ports."""
        places, shares = self._places[self.turning], []
        for entries, first in ((self._center, 0), (self._turned_contacts, self.system.center)):
            own = np.searchsorted(places, first + entries.row), np.searchsorted(places, entries.column)
            shares.append(_summed((len(places),) * 2, own, entries.values(self._factors(angles)) - entries.coefficient))
        return shares[0] + shares[1] + dagger(shares[1])

    def to_contacts(self, angles: Float[np.ndarray, " angles"]) -> Matrix:
        """The r x r matrix that takes amplitudes on the ports to V(θ) ψ, and puts those in the places of the fields."""
        fields, touched, values = nonzeros(self.contacts(angles)[self.fields])
        places = len(self.orbitals) + fields, np.searchsorted(self.orbitals, self.system.touched[touched])
        return scipy.sparse.csr_array((values, places), (len(self),) * 2)

    def white_part(self, angles: Float[np.ndarray, " angles"]) -> tuple[Matrix, Matrix]:
        """What takes `Waves.on_ports` to the true amplitudes on the ports, and true sources to those of the model.

        They are 1 + Σ∞ V(θ) and 1 + V(θ)† Σ∞, and differ from 1 only for a wide band.
        """
        white = scipy.sparse.diags_array(np.append(np.zeros(len(self.orbitals)), self.white[self.fields]))
        identity, contacts = scipy.sparse.eye_array(len(self)), self.to_contacts(angles)
        return identity + white @ contacts, identity + contacts.conj().T @ white

    def observables(
        self, angles: Float[np.ndarray, " angles"]
    ) -> tuple[list[Matrix], Float[np.ndarray, " observables"]]:
        """The Hermitian O and the constant c of each observable, whose value is c + tr O (ρ - 1/2) on the ports."""
        center, contacts, readout = self.system.center, len(self.system.contacts), self._readout
        of_ports = scipy.sparse.eye_array(center + contacts, format="csr")[:, self._places]
        lift = scipy.sparse.vstack([of_ports[:center], of_ports[center:] @ self.to_contacts(angles), of_ports[center:]])
        lift, entries = scipy.sparse.csr_array(lift), readout.entries
        values, matrices = entries.values(self._factors(angles)), []
        for is_own in (entries.row == k for k in range(readout.count)):
            first, second = (lift[index[0, entries.column[is_own]]] for index in (readout.left, readout.right))
            matrix = second.conj().T @ scipy.sparse.diags_array(values[is_own], shape=(is_own.sum(),) * 2) @ first
            matrices.append((matrix + matrix.conj().T) / 2)
        return matrices, np.bincount(entries.row, (values * self._completeness[entries.column]).real, readout.count)

    def _factors(self, angles: Float[np.ndarray, " angles"]) -> Factors:
        return Factors(np.exp(1j * angles @ self._windings))

    def _matrix(self, control: Control) -> Matrix:
        """The V_c of a potential, on the center."""
        nambu = self.system.nambu
        sites = (
            nambu.electrodes.get(nambu.lead_names[control.where[0]], ()) if control.kind == "bias" else control.where
        )
        entries = control.where if control.kind == "terms" else [(site, site, 1) for site in sites]
        rows, columns, values = np.reshape(entries, (-1, 3)).T
        places = rows.real.astype(int), columns.real.astype(int)
        normal = scipy.sparse.csr_array((values / control.largest_entry, places), (nambu.sites,) * 2, dtype=complex)
        return scipy.sparse.block_diag([normal, -normal.conj()], "csr")

    def _commutator(self, matrix: Matrix, lead_charges: Float[np.ndarray, " M"]) -> Matrix:
        """-i [V_c, H] on the center and all fields."""
        center, contacts = self.system.nambu.sparse, to_sparse(self.system.contacts)
        across = to_sparse(np.diag(lead_charges)) @ contacts - contacts @ matrix
        blocks = [[matrix @ center - center @ matrix, -across.conj().T], [across, None]]
        return -1j * scipy.sparse.block_array(blocks, format="csr")

    def _with_contacts(self, places: Int[np.ndarray, " some"]) -> Int[np.ndarray, " more"]:
        """These places, the other fields of each lead that is among them, and the orbitals that it touches."""
        center, each = self.system.center, [places]
        for contacts in self.system.ports:
            fields = center + np.arange(contacts.start, contacts.stop)
            if np.isin(fields, places).any():
                each += [fields, np.flatnonzero(self.system.contacts[contacts].any(axis=0))]
        return np.unique(np.concatenate(each)).astype(int)

    def _on_ports(self, matrix: Matrix) -> Matrix:
        return matrix[self._places][:, self._places]


def _summed(shape: tuple[int, ...], places: Any, values: Complex[AnyArray, " entries"]) -> Complex[np.ndarray, "m n"]:
    """The dense matrix of these entries, which may repeat."""
    matrix = np.zeros(shape, complex)
    np.add.at(matrix, places, values)
    return matrix
