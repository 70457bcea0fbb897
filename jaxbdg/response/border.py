"""The borders of the terminals, across which a bias turns the Hamiltonian, and the junction as seen from there.

A terminal is a lead with its electrode. A bias on terminal a is the angle θ_a = ∫U dt on the entries of H that leave
it: each gains exp(i w_a θ_a), with the winding w_a = ±1. With g fermions to an orbital, its current is

    I_a = g / 2 · <∂H / ∂θ_a>,      J_a = ∂H / ∂θ_a = i w_a H,      D_ab = ∂²H / ∂θ_a ∂θ_b = -w_a w_b H.

These entries join only n amplitudes u: the orbitals beside the electrodes' borders, the contacts V ψ, and the leads'
fields y. So all that is needed of the junction is 𝒢(z) = Σ u u† / (z - E) on those, summed over all its states.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, dagger, namespace, scattered
from jaxbdg._util.sparse import nonzeros
from jaxbdg.stationary.band import Band
from jaxbdg.stationary.open_system import OpenSystem, polarisation
from jaxbdg.stationary.traced import TracedJunction, stays_sparse
from jaxbdg.system.junction import Junction
from jaxbdg.system.nambu import Filling, Nambu, charges

_MOST_DENSE = 16  # orbitals, up to which the host solves all energies at once, and not one by one in the band


class Border(eqx.Module):
    """A junction whose numbers are plain or traced, with `Reservoir`s or `TracedLead`s for its leads.

    Its center has d orbitals, its leads M ports, and it has t terminals.
    """

    hamiltonian: Any  # d x d, or a `Band`
    contacts: Complex[AnyArray, "M d"]
    leads: tuple[Any, ...]
    ports: tuple[tuple[int, int], ...] = eqx.field(static=True)  # the range of each lead's
    fillings: tuple[Filling, ...]
    temperature: Float[AnyArray, ""]
    orbitals: Int[np.ndarray, " beside"]
    currents: Complex[AnyArray, "t n n"]  # J_a
    curvatures: Complex[AnyArray, "t t n n"]  # D_ab
    inertia: float = eqx.field(static=True)  # as in `Nambu`

    @classmethod
    def plain(cls, system: OpenSystem) -> "Border":
        """That of a `system` whose leads keep their end states."""
        nambu, orbitals = system.nambu, _beside_electrodes(system.nambu)
        hamiltonian = nambu.hamiltonian if system.size <= _MOST_DENSE else system.band
        ports = tuple((own.start, own.stop) for own in system.ports)
        operators = _operators(nambu, nambu.sparse[orbitals][:, orbitals].toarray(), system.contacts, ports, orbitals)
        leads, temperature = tuple(system.reservoirs), np.asarray(nambu.temperature)
        return cls(
            hamiltonian, system.contacts, leads, ports, nambu.fillings, temperature, orbitals, *operators, nambu.inertia
        )

    @classmethod
    def traced(cls, junction: Junction, planned: Junction, system: OpenSystem) -> tuple["Border", TracedJunction]:
        """That of a traced junction with the numbers of the `planned` one, which has this `system`."""
        nambu, band = system.nambu, system.band_with([]) if stays_sparse(junction, planned, system) else None
        numbers, orbitals = TracedJunction.of(junction, system, band), _beside_electrodes(nambu)
        if band is None and any(nambu.electrodes.values()):  # any entry may be traced, even one that is 0 in the plan
            orbitals, block = np.arange(system.center), numbers.hamiltonian
        else:
            block = nambu.sparse[orbitals][:, orbitals].toarray()
        ends = np.cumsum([0, *(len(lead.contact) for lead in numbers.leads)]).tolist()
        ports, each = tuple(zip(ends[:-1], ends[1:])), [lead.contact for lead in numbers.leads]
        contacts = namespace(each).vstack(each)
        operators = _operators(nambu, block, contacts, ports, orbitals)
        given = numbers.hamiltonian, contacts, numbers.leads, ports, numbers.fillings, numbers.temperature, orbitals
        return cls(*given, *operators, nambu.inertia), numbers

    @property
    def work(self) -> int:
        """About as many numbers as one energy holds."""
        size, count = self.contacts.shape[1], self.currents.shape[-1]
        width = self.hamiltonian.width if isinstance(self.hamiltonian, Band) else size
        return size * (width + count) + 4 * len(self.leads) * count**2

    def edges(self) -> Float[AnyArray, " edges"]:
        """The band edges of all leads, one lead after another."""
        edges = [lead.edges for lead in self.leads]
        return namespace(edges).concatenate(edges)

    def fermi_levels(self) -> Float[AnyArray, " levels"]:
        """Those of each lead's electrons and holes."""
        levels = [way * filling.mu for filling in self.fillings for way in (1, -1)]
        return namespace(levels).array(levels)

    def is_open(self, energies: Float[np.ndarray, " k"]) -> Bool[np.ndarray, " k"]:
        """Whether each of these energies lies in a continuum."""
        return np.any([lead.holds(energies) for lead in self.leads], axis=0)

    def on_border(self, amplitudes: Complex[AnyArray, "all levels"]) -> Complex[AnyArray, "n levels"]:
        """The u of states that are given on the whole center, the contacts and the fields."""
        return namespace(amplitudes).vstack([amplitudes[self.orbitals], amplitudes[self.contacts.shape[1] :]])

    def resolvents(self, *energies: Complex[AnyArray, " k"]) -> list[Complex[AnyArray, "k n n"]]:
        """𝒢(z) for each set of energies, on or above the real axis. Below it, 𝒢(z) = 𝒢(z*)†."""
        xp = namespace(self, energies)
        return list(xp.split(self._solved(xp.concatenate(energies))[0], len(energies)))

    def with_states(
        self, energies: Float[AnyArray, " k"]
    ) -> tuple[Complex[AnyArray, "k n n"], Complex[AnyArray, "2 k n n"]]:
        """𝒢 just above these energies, and Σ u u† δ(E - E_u) over the filled and over the empty scattering states.

        Each lead fills the states that come in from it with its own Fermi function.
        """
        xp, (resolvent, sigma, waves) = namespace(self, energies), self._solved(energies + 0j)
        shares = []
        for lead, (first, after), (mu, temperature) in zip(self.leads, self.ports, self.fillings):
            excess = polarisation(energies[:, None] - mu * charges(after - first), temperature)
            shares.append((1 + excess * np.array([1, -1])[:, None, None]) / 2 * lead.holds(energies)[:, None])
        incoming = xp.concatenate(shares, axis=-1)[..., None] * 1j * (sigma - dagger(sigma)) / (2 * np.pi)
        return resolvent, waves @ incoming @ dagger(waves)

    def _solved(self, z: Complex[AnyArray, " k"]) -> tuple[Complex[AnyArray, "k n n"], AnyArray, AnyArray]:
        """𝒢, the self-energy Σ on all ports, and the u that a unit field on each port makes.

        The amplitudes are u = (ψ beside the borders, V ψ, Σ V ψ + the incoming field).
        """
        xp, (ports, size), beside = namespace(self, z), self.contacts.shape, len(self.orbitals)
        sigma: Any = sum(
            xp.pad(lead.self_energy(z), [(0, 0), *[(first, ports - after)] * 2])
            for lead, (first, after) in zip(self.leads, self.ports)
        )
        sources = xp.hstack([scattered((size, beside), (self.orbitals, np.arange(beside)), 1.0), dagger(self.contacts)])
        if isinstance(self.hamiltonian, Band):
            touched = self.hamiltonian.touched
            touching, wanted = self.contacts[:, touched], xp.concatenate([self.orbitals, touched])
            solved = self.hamiltonian.solve(z, dagger(touching) @ sigma @ touching, sources, wanted)
            green = xp.concatenate([solved[:, :beside], touching @ solved[:, beside:]], axis=1)
        else:
            closed = self.inertia * z[:, None, None] * np.eye(size) - self.hamiltonian
            matrices = closed - dagger(self.contacts) @ sigma @ self.contacts
            green = dagger(sources) @ dense.solve(matrices, sources)
        green = xp.concatenate([green, sigma @ green[:, beside:]], axis=1)
        waves = green[..., beside:] + np.eye(self.currents.shape[-1], ports, -beside - ports)
        return xp.concatenate([green, waves @ sigma], axis=2), sigma, waves


def _owners(nambu: Nambu) -> Float[np.ndarray, "t d"]:
    """For each terminal, 1 on the Nambu orbitals of its electrode."""
    sites = np.arange(2 * nambu.sites) % nambu.sites
    return np.array([np.isin(sites, nambu.electrodes.get(name, ())) for name in nambu.lead_names], float)


def _center_windings(nambu: Nambu, rows: Int[np.ndarray, "..."], columns: Int[np.ndarray, "..."]) -> np.ndarray:
    """The w_a of the entries between these orbitals, with the terminals first.

    Pairing turns with the condensates that it touches, and so winds only between an electrode and a plain site.
    """
    owners, charge = _owners(nambu), charges(2 * nambu.sites)
    is_plain = 1 - owners.sum(axis=0)
    of_pairing = -(owners[:, rows] * is_plain[columns] + owners[:, columns] * is_plain[rows])
    return charge[rows] * np.where(charge[rows] == charge[columns], owners[:, rows] - owners[:, columns], of_pairing)


def _beside_electrodes(nambu: Nambu) -> Int[np.ndarray, " beside"]:
    """The orbitals with an entry that winds, and those of electrodes that a lead touches."""
    rows, columns, _ = nonzeros(nambu.sparse)
    touched = np.any([lead.contact.any(axis=0) for lead in nambu.leads], axis=0) & _owners(nambu).any(axis=0)
    return np.union1d(rows[_center_windings(nambu, rows, columns).any(axis=0)], np.flatnonzero(touched))


def _operators(
    nambu: Nambu,
    block: Complex[AnyArray, "beside beside"],
    contacts: Complex[AnyArray, "M d"],
    ports: tuple[tuple[int, int], ...],
    orbitals: Int[np.ndarray, " beside"],
) -> tuple[Complex[AnyArray, "t n n"], Complex[AnyArray, "t t n n"]]:
    """J_a and D_ab among the amplitudes, for a center that has this `block` among its `orbitals`.

    A contact y† V ψ winds with its lead, and against the electrode that it ends on. It is written on the amplitudes V ψ
    as if it ended on none, and then put right on the orbitals beside the borders.
    """
    xp, beside, count = namespace(block, contacts), len(orbitals), len(contacts)
    of_leads = np.array([np.pad(charges(after - first), (first, count - after)) for first, after in ports])[..., None]
    of_electrodes = (_owners(nambu) * charges(2 * nambu.sites))[:, None, orbitals]
    # H is these parts and their adjoints. Each has its windings, and the row and the column at which it starts.
    parts = [
        (block / 2, _center_windings(nambu, *np.ix_(orbitals, orbitals)), 0, 0),
        (np.eye(count), of_leads, beside + count, beside),
        (-contacts[:, orbitals], of_leads, beside + count, 0),
        (contacts[:, orbitals], of_leads - of_electrodes, beside + count, 0),
    ]

    def summed(factor: Callable[[np.ndarray], np.ndarray]) -> AnyArray:
        lower = 0
        for values, windings, *corner in parts:
            own = factor(windings) * values
            margins = [(start, beside + 2 * count - start - size) for start, size in zip(corner, values.shape)]
            lower = lower + xp.pad(own, [(0, 0)] * (own.ndim - 2) + margins)
        return lower + dagger(xp.asarray(lower))

    return summed(lambda windings: 1j * windings), summed(lambda windings: 0j - windings[:, None] * windings)
