"""A junction whose numbers are traced by JAX, beside the plain one on which the plan was made.

Every entry of a traced matrix may change, even one that is 0 in the plan. So its matrices are dense here, and its
entries for `drive` follow a pattern of all that may be nonzero. A large center whose own matrices and couplings are
plain stays in its band.
"""

from dataclasses import replace
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, add_at, dagger, is_traced, known_value, namespace, to_host
from jaxbdg._util.sparse import has_entries, to_dense
from jaxbdg.leads.traced import TracedLead, traced_lead
from jaxbdg.stationary.band import Band
from jaxbdg.stationary.contact import wide_band_density
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.junction import Junction, too_large_for_dense
from jaxbdg.system.leads import WideBandLead, is_superconducting
from jaxbdg.system.nambu import Filling, Nambu, charges, nambu_block


class TracedJunction(eqx.Module):
    """The numbers of a junction in the Nambu basis, as a pytree. Its center has d orbitals, and its leads M ports."""

    hamiltonian: Any  # d x d, or a `Band`
    leads: tuple[TracedLead, ...]
    fillings: tuple[Filling, ...]
    temperature: Float[AnyArray, ""]
    inertia: float = eqx.field(static=True)  # as in `Nambu`

    @classmethod
    def of(cls, junction: Junction, system: OpenSystem, band: Band | None = None) -> "TracedJunction":
        """The numbers of a junction with the shape of the planned `system`. Give its `band` if it `stays_sparse`."""
        sign, fillings = system.nambu.sign, []
        hamiltonian = _dense(junction, sign) if band is None else _in_band(junction, band)
        leads = tuple(traced_lead(*pair, junction.mu, sign) for pair in zip(junction.leads.values(), system.reservoirs))
        for lead in junction.leads.values():
            temperature = junction.temperature if lead.temperature is None else lead.temperature
            fillings.append(
                Filling._make(map(to_host, (0.0 if lead.mu is None else lead.mu - junction.mu, temperature)))
            )
        return cls(hamiltonian, leads, tuple(fillings), to_host(junction.temperature), system.nambu.inertia)

    @property
    def size(self) -> int:
        """The number d."""
        return len(self.hamiltonian.places if isinstance(self.hamiltonian, Band) else self.hamiltonian)

    @property
    def work(self) -> int:
        """About as many numbers as the `resolvent` holds at one energy."""
        width = self.hamiltonian.width if isinstance(self.hamiltonian, Band) else self.size
        return (self.size + 2 * len(self.contacts)) * (width + 2 * len(self.contacts))

    @property
    def contacts(self) -> Complex[Array, "M d"]:
        """V of all leads."""
        return jnp.vstack([np.zeros((0, self.size), complex), *(lead.contact for lead in self.leads)])

    @property
    def numbers(self) -> Complex[Array, " numbers"]:
        """The table that the entries of a varied `DrivenHamiltonian` refer to. A band has none."""
        if isinstance(self.hamiltonian, Band):
            return jnp.ones(1)
        electrons = self.hamiltonian[: len(self.hamiltonian) // 2]
        return jnp.concatenate([jnp.ones(1), electrons.ravel(), self.contacts.ravel()])

    @property
    def contact_density(self) -> Float[Array, ""]:
        """The density of an ideal point contact, both of whose leads are wide bands."""
        return wide_band_density(self.hamiltonian[0, 0].real, sum(cast(Any, lead).gamma for lead in self.leads))

    def self_energy(self, z: Complex[Array, " k"]) -> Complex[Array, "k M M"]:
        """Σ(z) of all leads, each on its own ports."""
        ports = len(self.contacts)
        sigma, start = jnp.zeros((len(z), ports, ports), complex), 0
        for lead in self.leads:
            own, start = slice(start, start + len(lead.contact)), start + len(lead.contact)
            sigma = sigma.at[:, own, own].add(lead.self_energy(z))
        return sigma

    def inverse_green(self, z: Complex[Array, ""], sigma: Complex[Array, "M M"]) -> Complex[Array, "d d"]:
        """z - H - V† Σ V."""
        closed = self.inertia * z * np.eye(len(self.hamiltonian)) - self.hamiltonian
        return closed - dagger(self.contacts) @ sigma @ self.contacts

    def resolvent(
        self, z: Complex[Array, ""], sigma: Complex[Array, "M M"], sources: Complex[AnyArray, "amplitudes columns"]
    ) -> Complex[Array, "amplitudes columns"]:
        """𝒢(z) @ sources, where 𝒢 = Σ u u† / (z - E) over all states u = (center, contacts, fields).

        With B = [1; V; ΣV] and B' = [1, V†, V†Σ], that is B G B', and Σ itself among the fields.
        """
        contacts, size = self.contacts, self.size
        on_center, on_contacts, on_fields = jnp.split(sources, [size, size + len(contacts)])
        direct = sigma @ on_fields
        pushed = on_center + dagger(contacts) @ (on_contacts + direct)
        if isinstance(self.hamiltonian, Band):
            touching = contacts[:, self.hamiltonian.touched]
            (center,) = self.hamiltonian.solve(z[None], (dagger(touching) @ sigma @ touching)[None], pushed)
        else:
            center = dense.solve(self.inverse_green(z, sigma), pushed)
        return jnp.vstack([center, contacts @ center, sigma @ (contacts @ center) + direct])


def stays_sparse(junction: Junction, planned: Junction, system: OpenSystem) -> bool:
    """Whether the planned `system` is sparse, and this junction has the same center and couplings, in plain numbers."""

    def matrices(each: Junction) -> list[Any]:
        couplings = [value for lead in each.leads.values() for key, value in vars(lead).items() if "coupling" in key]
        return [each.hamiltonian, each.pairing, *couplings]

    if not system.is_sparse or is_traced(matrices(junction)):
        return False
    return not any(has_entries(ours != theirs) for ours, theirs in zip(matrices(junction), matrices(planned)))


def check_dense_derivative(junction: Junction) -> None:
    """Refuses a junction that does not stay sparse, if it is too large for that."""
    if too_much := too_large_for_dense(junction.sites):
        raise ValueError(
            f"junction has {too_much}, and a traced or changed hamiltonian, pairing or coupling is dense too. Keep "
            "those plain and as they were prepared, and take finite differences by them."
        )


def _dense(junction: Junction, sign: int) -> Complex[AnyArray, "d d"]:
    """The Nambu matrix of the center."""
    check_dense_derivative(junction)
    normal, pairing = to_dense(junction.hamiltonian), to_dense(junction.pairing)
    normal = (normal + dagger(normal)) / 2 - junction.mu * np.eye(junction.sites)
    return nambu_block(normal, (pairing - sign * pairing.T) / 2, sign) + 0j


def _in_band(junction: Junction, band: Band) -> Band:
    """The planned band, at this junction's `mu`."""
    orbitals, levels = np.arange(2 * junction.sites), junction.hamiltonian.diagonal().real
    diagonal = band.index(orbitals, orbitals)
    shifted = np.append(levels, -levels) - junction.mu * charges(len(orbitals)) - band.hamiltonian[diagonal]
    return replace(band, hamiltonian=add_at(band.hamiltonian, diagonal, shifted))


def pattern_of(junction: Junction, traced: TracedJunction, planned: Nambu) -> Nambu:
    """The `planned` junction with a 1 wherever this one may have an entry, for a varied `DrivenHamiltonian`."""
    n = junction.sites
    normal, pairing = _may_be_nonzero(junction.hamiltonian), _may_be_nonzero(junction.pairing)
    electrons = np.hstack([normal | np.eye(n, dtype=bool), pairing]) | (planned.hamiltonian[:n] != 0)
    leads, blocks = [], np.kron(np.eye(2, dtype=bool), np.ones((1, n), bool))
    for lead, plain in zip(traced.leads, planned.leads):
        keeps_charge = np.repeat(blocks, len(lead.contact) // 2, axis=0)
        leads.append(replace(plain, contact=(_may_be_nonzero(lead.contact) & keeps_charge) + 0j))
    ones = np.vstack([electrons, np.roll(electrons, n, axis=1)]) + 0j
    return replace(planned, sparse=scipy.sparse.csr_array(ones), leads=tuple(leads))


def _may_be_nonzero(matrix: Any) -> np.ndarray:
    return np.ones(matrix.shape, bool) if is_traced(matrix) else to_dense(matrix) != 0


def check_same_kind(junction: Junction, planned: Junction) -> None:
    """Refuses a junction that a plan for another cannot serve, because it has another shape."""

    def described(each: Junction) -> dict[str, Any]:
        leads = {
            name: lead.site if isinstance(lead, WideBandLead) else f"{len(lead.onsite)} orbitals"
            for name, lead in each.leads.items()
        }
        shape = {"kind": type(each).__name__, "sites": each.sites, "form": each.form, "electrodes": each.electrodes}
        own = [name for name, lead in each.leads.items() if lead.mu is not None or lead.temperature is not None]
        return shape | {"leads": list(leads.items()), "leads with a filling of their own": own}

    for (name, ours), theirs in zip(described(junction).items(), described(planned).values()):
        if ours != theirs:
            raise ValueError(f"junction has other {name} than the prepared one, {ours} for {theirs}. Prepare it anew.")
    for name, lead in junction.leads.items():
        gaps = [value for key, value in vars(lead).items() if "gap" in key]
        if not is_traced(gaps) and is_superconducting(lead) != is_superconducting(planned.leads[name]):
            raise ValueError(f"leads[{name!r}] has gained or lost its gap since it was prepared. Prepare it anew.")


def has_new_gap(junction: Junction, planned: Junction) -> Any:
    """Whether a lead that was normal in the plan is superconducting. That may be traced."""
    gaps = [
        value
        for name, lead in junction.leads.items()
        for key, value in vars(lead).items()
        if "gap" in key and not is_superconducting(planned.leads[name])
    ]
    xp = namespace(gaps)
    return xp.any(xp.array([False, *(xp.any(gap != 0) for gap in gaps)]))


def check_smooth_on_real_axis(junction: Junction, planned: Junction) -> None:
    """Refuses a derivative by a number that opens new states as it leaves 0.

    A broadening fills a gap, a gap empties an interval around the Fermi level, and a rate joins a whole band. At real
    energies, none of that is a small change.
    """
    for name, lead in junction.leads.items():
        plain = planned.leads[name]
        zeros = {key: not is_superconducting(plain) for key in vars(lead) if "gap" in key}
        zeros["dynes"] = not plain.dynes and (is_superconducting(plain) or not isinstance(plain, WideBandLead))
        zeros["gamma"] = isinstance(plain, WideBandLead) and not plain.gamma
        for key in (key for key, is_zero in zeros.items() if is_zero and is_traced(getattr(lead, key))):
            is_differentiated = known_value(getattr(lead, key)) is not None
            raise ValueError(
                f"leads[{name!r}].{key} is traced, and is 0 {'here' if is_differentiated else 'in the plan'}, where a "
                "state that is not thermal has no derivative by it. Give a plain 0, or start from a small value."
            )
