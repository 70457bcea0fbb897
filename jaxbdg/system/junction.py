"""The central region with its leads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import jax
import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import is_traced, namespace
from jaxbdg._util.machine import COMPLEX, in_gigabytes, usable_memory
from jaxbdg._util.sparse import Matrix, as_leaves, has_entries, is_sparse, nonzeros, to_dense
from jaxbdg.system.leads import Lead, WideBandLead, is_superconducting

_DENSE_COPIES = 8  # of the center's Nambu matrix are alive while it is diagonalised and its levels are searched
_MOST_DENSE_WORK = 1e13  # its size cubed. A core diagonalises a complex matrix of that size in about three hours.
_SAME_LEAD = 1e-9  # of the largest entry: leads that differ by less do so by the rounding of a phase


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Junction:
    """A finite central region between any number of leads, in equilibrium up to t = 0.

    Its numbers and those of its leads may be traced by JAX, for the derivatives of what is stationary: `equilibrium`,
    `bound_states`, `steady_state`, `analysis.current_phase` and `analysis.iv_curve`.

    Args:
        hamiltonian: the Hermitian n x n matrix K of the center, dense or sparse. It is kept as a dense array, unless
            it is sparse and has more than 2,500 rows.
        leads: a dict from names to `Lead` or `WideBandLead`.
        pairing: n on-site pairing fields, or the n x n matrix Δ.
        mu: the chemical potential.
        temperature: the temperature, as an energy.
        form: in the "singlet" form each site holds both spins, and H = Σ K c†c + Σ (Δ c†↑ c†↓ + h.c.). In the
            "general" form each orbital is one fermion, and H = Σ K c†c + ½ Σ (Δ c†c† + h.c.) with Δ antisymmetric.
        electrodes: {lead name: sites} for central sites that are part of that lead. They share its bias and its phase,
            and its current is what leaves them for the rest of the center and for other leads.

    Example:
        A level between a normal lead and a superconductor:

        >>> import jaxbdg as jb
        >>> leads = {"N": jb.WideBandLead(gamma=0.5, gap=0, site=0), "S": jb.WideBandLead(gamma=0.5, gap=1, site=0)}
        >>> jb.Junction([[0.2]], leads, temperature=0.05)
        Junction(sites=1, leads=['N', 'S'], mu=0, temperature=0.05, form='singlet')
    """

    hamiltonian: Complex[np.ndarray, "n n"]
    leads: Mapping[str, Lead | WideBandLead]
    pairing: Complex[np.ndarray, "n n"]
    mu: float
    temperature: float
    form: Literal["singlet", "general"]
    electrodes: Mapping[str, tuple[int, ...]]

    def __init__(
        self,
        hamiltonian: Any,
        leads: Mapping[str, Lead | WideBandLead],
        *,
        pairing: Any = None,
        mu: float = 0.0,
        temperature: float = 0.0,
        form: Literal["singlet", "general"] = "singlet",
        electrodes: Mapping[str, Any] | None = None,
    ) -> None:
        if form not in ("singlet", "general"):
            raise ValueError(f"form must be 'singlet' or 'general', got {form!r}.")
        hamiltonian = checks.traceable(checks.hermitian, "hamiltonian", hamiltonian)
        sites, mu = hamiltonian.shape[0], checks.traceable(checks.number, "mu", mu)
        pairing = checks.traceable(checks.pairing_matrix, "pairing", 0 if pairing is None else pairing, sites)
        checks.check_exchange("pairing", pairing, form == "singlet")
        if not isinstance(leads, Mapping):
            raise TypeError(f"leads must be a dict such as {{'L': lead, 'R': lead}}, got a {type(leads).__name__}.")
        for name, lead in leads.items():
            _check_lead(name, lead, sites, form == "singlet", mu)
        vars(self).update(
            hamiltonian=hamiltonian,
            leads=dict(leads),
            pairing=pairing,
            mu=mu,
            temperature=checks.traceable(checks.number, "temperature", temperature, at_least=0),
            form=form,
            electrodes=_electrodes(electrodes, tuple(leads), sites),
        )

    @property
    def sites(self) -> int:
        """The number of central sites, or of orbitals in the general form."""
        return self.hamiltonian.shape[0]

    def __repr__(self) -> str:
        inside = "".join(f", {len(sites)} in {name!r}" for name, sites in self.electrodes.items() if sites)
        kind = "sites" if self.form == "singlet" else "orbitals"
        return (
            f"Junction({kind}={self.sites}{inside}, leads={list(self.leads)}, mu={_shown(self.mu)}, "
            f"temperature={_shown(self.temperature)}, form={self.form!r})"
        )


class PointContact(Junction):
    """A dot between two wide bands, in the limit in which its level and `gamma` are infinitely larger than the gaps.

    Only their ratio is left, so the dot follows the leads at once: its Green's function is 1 / (-H - Σ).
    """

    def __init__(self, hamiltonian: Any, leads: Mapping[str, Lead | WideBandLead], **options: Any) -> None:
        super().__init__(hamiltonian, leads, **options)
        is_wide = all(
            isinstance(lead, WideBandLead) and (is_traced(lead.gamma) or lead.gamma) for lead in self.leads.values()
        )
        obstacles = {
            "hamiltonian": self.sites != 1,
            "leads": len(self.leads) != 2 or not is_wide,
            "pairing": is_traced(self.pairing) or self.pairing.any(),
            "form": self.form != "singlet",
            "electrodes": any(self.electrodes.values()),
        }
        for name, is_obstacle in obstacles.items():
            if is_obstacle:
                raise ValueError(
                    f"{name}: an ideal point contact is one plain site between two wide-band leads, in the singlet "
                    "form. For more than that, start from one with a width, as in models.point_contact(..., gamma=20)."
                )

    @property
    def transmission(self) -> float:
        """The probability with which its one channel transmits in the normal state."""
        left, right = (cast(WideBandLead, lead).gamma for lead in self.leads.values())
        return dot_transmission(self.hamiltonian[0, 0].real - self.mu, left, right)

    def __repr__(self) -> str:
        return f"PointContact(transmission={_shown(self.transmission)}, temperature={_shown(self.temperature)})"


def _shown(number: float) -> str:
    """A number in a printed form."""
    return "traced" if is_traced(number) else f"{number:g}"


def dot_transmission(level: Any, left: Any, right: Any) -> Any:
    """A dot's transmission 4 Γ_L Γ_R / ((Γ_L + Γ_R)² + 4 level²), at the energy from which its level is counted."""
    transmission = left / right / (((1 + left / right) / 2) ** 2 + (level / right) ** 2)
    return transmission if is_traced(transmission) else float(transmission)


def _check_lead(name: Any, lead: Any, sites: int, singlet: bool, mu: float) -> None:
    """Refuses a lead that does not fit a center of so many `sites`, its form, or its `mu`."""
    label = f"leads[{name!r}]"
    if not isinstance(name, str):
        raise TypeError(f"{label}: a lead's name must be a string, such as {str(name)!r}.")
    if isinstance(lead, Lead):
        if lead.coupling.shape[1] != sites:
            raise ValueError(
                f"{label}.coupling must have shape ({len(lead.onsite)}, {sites}), with a column for each central "
                f"site. Got shape {lead.coupling.shape}."
            )
        checks.check_exchange(f"{label}.gap", lead.gap, singlet)
    elif isinstance(lead, WideBandLead):
        for site in lead.sites:
            checks.index(f"{label}.site", site, sites)
        if not is_traced(lead.gap) and lead.gap and not singlet and len(lead.sites) % 2:
            raise ValueError(
                f"{label}.site must be the pair of orbitals (spin up, spin down) in the general form, or a list of "
                "such pairs."
            )
    else:
        raise TypeError(f"{label} must be a Lead or a WideBandLead, got a {type(lead).__name__}.")
    is_paired = any(is_traced(value) or np.any(value) for name, value in vars(lead).items() if "gap" in name)
    if is_paired and lead.mu is not None and (is_traced(lead.mu, mu) or lead.mu != mu):
        raise ValueError(
            f"{label}.mu is {_shown(lead.mu)}, but a superconductor's must be the junction's, {_shown(mu)}. Leave it "
            "out, and give that lead a bias."
        )


def _electrodes(given: Any, names: tuple[str, ...], sites: int) -> dict[str, tuple[int, ...]]:
    """The argument `electrodes` as {lead name: ascending sites}, in which no site has two leads."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f"electrodes must be a dict such as {{'L': [0, 1]}}, got a {type(given).__name__}.")
    electrodes: dict[str, tuple[int, ...]] = {}
    owners: dict[int, str] = {}
    for name, inside in (given or {}).items():
        checks.lead_name("electrodes", name, names)
        electrodes[name] = tuple(sorted(set(checks.orbitals(f"electrodes[{name!r}]", inside, sites))))
        for site in electrodes[name]:
            if owners.setdefault(site, name) != name:
                raise ValueError(f"electrodes: site {site} is in both {owners[site]!r} and {name!r}. Give it to one.")
    return electrodes


def check_junction(
    junction: Any, *, any_size: bool = False, in_time: bool = False, traceable: bool = False
) -> Junction:
    """The junction, if an entry point can take it. Every entry point calls this, so a check of a junction belongs here.

    Args:
        junction: what the user has passed.
        any_size: whether the entry point keeps a sparse center sparse.
        in_time: whether it follows the junction in time, or with an interaction.
        traceable: whether it has derivatives by the junction's numbers.
    """
    if not isinstance(junction, Junction):
        raise TypeError(f"junction must be a Junction, such as jaxbdg.models.dot(), got a {type(junction).__name__}.")
    if not traceable and is_traced(numbers_of(junction)):
        raise TypeError(
            "junction holds a JAX tracer. Derivatives by a junction are there for equilibrium, bound_states, "
            "steady_state, current_phase, iv_curve and admittance, without an interaction and without a run in time. "
            "Here, build it from plain numbers, outside grad, jit and vmap, and take finite differences."
        )
    if in_time and isinstance(junction, PointContact):
        raise ValueError(
            "junction is an ideal point contact, whose current draws on all energies at once. To follow it in time, or "
            "with an interaction, give it a width, as in models.point_contact(..., gamma=20 * gap). Without one it "
            "serves steady_state, iv_curve, equilibrium, current_phase, admittance, bound_states and scattering_matrix."
        )
    if not any_size and (too_much := too_large_for_dense(junction.sites)):
        raise ValueError(
            f"junction has {too_much}. These keep a center sparse: equilibrium, current_phase, iv_curve with one "
            "driven lead, admittance without filling, bound_states with max_energy, scattering_matrix, and simulate "
            "and prepare with observe. For all else, use a coarser lattice, or leave uniform stretches to the leads."
        )
    return junction


def too_large_for_dense(sites: int, memory: float | None = None) -> str | None:
    """Why a center of so many sites cannot be diagonalised within this `memory`, or None if it can."""
    needed, available = _DENSE_COPIES * COMPLEX * (2 * sites) ** 2, memory or usable_memory()
    if needed > available:
        reason = f"about {in_gigabytes(needed)}, and the limit is {in_gigabytes(available)}"
    elif (2 * sites) ** 3 > _MOST_DENSE_WORK:
        reason = "hours"
    else:
        return None
    return f"{sites:,} orbitals in its center. Diagonalising it would take {reason}"


def numbers_of(junction: Junction) -> dict[str, Any]:
    """All numbers that may be traced, as a pytree."""
    leads = [{name: value for name, value in vars(lead).items() if name != "site"} for lead in junction.leads.values()]
    return {name: getattr(junction, name) for name in ("hamiltonian", "pairing", "mu", "temperature")} | {
        "leads": leads
    }


def with_numbers(junction: Junction, numbers: dict[str, Any]) -> Junction:
    """The junction with other numbers, which are given as `numbers_of` returns them."""
    leads = {name: replace(lead, **own) for (name, lead), own in zip(junction.leads.items(), numbers["leads"])}
    return replace(junction, **dict[str, Any](numbers, leads=leads))


def without_dynes(junction: Junction) -> Junction:
    """The junction with no broadening in any lead."""
    if not any(is_traced(lead.dynes) or lead.dynes for lead in junction.leads.values()):
        return junction
    return replace(junction, leads={name: replace(lead, dynes=0.0) for name, lead in junction.leads.items()})


def untraced(junction: Junction) -> Junction:
    """The junction with the plain values of its tracers, for a plan. Only `grad` and its kin know them."""
    numbers = numbers_of(junction)
    if not is_traced(numbers):
        return junction
    plain = jax.tree.map(lambda leaf: leaf if is_sparse(leaf) else checks.plain_value("junction", leaf), numbers)
    return with_numbers(junction, plain)


def has_own_fillings(junction: Junction) -> bool:
    """Whether any lead was given a `mu` or a temperature of its own."""
    return any(lead.mu is not None or lead.temperature is not None for lead in junction.leads.values())


def has_pairing(junction: Junction) -> bool:
    """Whether the center or any lead has a pairing field."""
    return has_entries(junction.pairing) or any(is_superconducting(lead) for lead in junction.leads.values())


def contents(junction: Junction) -> dict[str, Any]:
    """All that tells a junction from another, as a tree for digests.

    Stored digests rely on an option adding no leaf unless it is used.
    """
    leads = []
    for name, lead in junction.leads.items():
        filling = {key: [key, value] for key in ("mu", "temperature") if (value := getattr(lead, key)) is not None}
        leads.append([name, vars(lead) | filling | {"dynes": ["dynes", lead.dynes] if lead.dynes else None}])
    center = {name: as_leaves(getattr(junction, name)) for name in ("hamiltonian", "pairing")}
    return vars(junction) | center | {"leads": leads, "electrodes": sorted(junction.electrodes.items())}


def with_phase(junction: Junction, lead: str, phase: Any) -> Junction:
    """The junction with this phase added to the gap of one lead and of its electrode."""
    old, turn = junction.leads[lead], namespace(phase).exp(1j * phase)
    gaps = {name: value for name, value in vars(old).items() if "gap" in name and (is_traced(value) or np.any(value))}
    new = replace(old, **{name: value * turn for name, value in gaps.items()})
    return replace(
        junction, leads={**junction.leads, lead: new}, pairing=turned_pairing(junction, junction.pairing, lead, turn)
    )


def phases_between(junction: Junction, other: Junction, argument: str = "occupations") -> Float[np.ndarray, " leads"]:
    """What `other` adds to the phase of each lead. It is refused if it differs in more than that and its center."""
    remedy = "It may differ from the junction only in its center and in the phases of its leads."
    shapes = [
        (type(each), each.sites, each.form, each.mu, list(each.leads), each.electrodes) for each in (junction, other)
    ]
    for name, ours, theirs in zip(("kind", "sites", "form", "mu", "leads", "electrodes"), *shapes):
        if ours != theirs:
            raise ValueError(f"{argument}: this junction has other {name}, {theirs} for {ours}. {remedy}")
    phases = []
    for name, lead in junction.leads.items():
        ours, theirs = (_lead_entries(each.leads[name]) for each in (junction, other))
        is_alike = type(lead) is type(other.leads[name]) and [len(entries) for entries in ours] == [
            len(entries) for entries in theirs
        ]
        phases.append(np.angle(np.vdot(ours[1], theirs[1])) if is_alike else 0.0)
        turned = np.append(ours[0], ours[1] * np.exp(1j * phases[-1]))
        if not is_alike or np.abs(turned - np.concatenate(theirs)).max() > _SAME_LEAD * np.abs(turned).max():
            raise ValueError(f"{argument}: lead {name!r} of this junction differs by more than a phase. {remedy}")
    return np.array(phases)


def _lead_entries(lead: Lead | WideBandLead) -> list[np.ndarray]:
    """All numbers that a lead's levels depend on, as two flat arrays: the normal ones, and the pairing fields."""
    blocks = {name: np.ravel(value) for name, value in vars(lead).items() if name not in ("mu", "temperature", "dynes")}
    return [
        np.concatenate([block for name, block in blocks.items() if ("gap" in name) == kind]) for kind in (False, True)
    ]


def turned_pairing(junction: Junction, pairing: Matrix, lead: str, turn: Any) -> Matrix:
    """Pairing fields of the center, after the gap of this lead has been multiplied by the phase factor `turn`.

    Those that touch its electrode follow it. One that joins it to another electrode takes half of the phase.
    """
    if not junction.electrodes.get(lead):
        return pairing
    sites = np.arange(junction.sites)
    is_own = np.isin(sites, junction.electrodes[lead])
    weights = 1 - np.isin(sites, sum(junction.electrodes.values(), ())) / 2
    stays_sparse = is_sparse(pairing) and not is_traced(turn)
    rows, columns = nonzeros(pairing)[:2] if stays_sparse else np.ix_(sites, sites)
    turns = turn ** (is_own[rows] * weights[columns] + is_own[columns] * weights[rows])
    if stays_sparse:
        return scipy.sparse.csr_array((nonzeros(pairing)[2] * turns, (rows, columns)), pairing.shape)
    return to_dense(pairing) * turns
