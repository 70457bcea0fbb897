"""The central region with its leads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Complex

from jaxbdg.system import checks
from jaxbdg.system.leads import Lead, WideBandLead


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Junction:
    """A finite central region between any number of leads, in equilibrium up to t = 0.

    Args:
        hamiltonian: the Hermitian n x n matrix K of the center, dense or sparse.
        leads: a dict from names to `Lead` or `WideBandLead`.
        pairing: n on-site pairing fields, or the n x n matrix Δ.
        mu: the chemical potential.
        temperature: the temperature, as an energy.
        form: in the "singlet" form each site holds both spins, and H = Σ K c†c + Σ (Δ c†↑ c†↓ + h.c.). In the
            "general" form each orbital is one fermion, and H = Σ K c†c + ½ Σ (Δ c†c† + h.c.) with Δ antisymmetric.
    """

    hamiltonian: Complex[np.ndarray, "n n"]
    leads: Mapping[str, Lead | WideBandLead]
    pairing: Complex[np.ndarray, "n n"]
    mu: float
    temperature: float
    form: Literal["singlet", "general"]

    def __init__(
        self,
        hamiltonian: Any,
        leads: Mapping[str, Lead | WideBandLead],
        *,
        pairing: Any = None,
        mu: float = 0.0,
        temperature: float = 0.0,
        form: Literal["singlet", "general"] = "singlet",
    ) -> None:
        if form not in ("singlet", "general"):
            raise ValueError(f"form must be 'singlet' or 'general', got {form!r}.")
        hamiltonian = checks.hermitian("hamiltonian", hamiltonian)
        pairing = checks.pairing_matrix("pairing", 0 if pairing is None else pairing, len(hamiltonian))
        checks.check_exchange("pairing", pairing, form == "singlet")
        if not isinstance(leads, Mapping):
            raise TypeError(f"leads must be a dict such as {{'L': lead, 'R': lead}}, got a {type(leads).__name__}.")
        for name, lead in leads.items():
            _check_lead(name, lead, len(hamiltonian), form == "singlet")
        vars(self).update(
            hamiltonian=hamiltonian,
            leads=dict(leads),
            pairing=pairing,
            mu=checks.number("mu", mu),
            temperature=checks.number("temperature", temperature, at_least=0),
            form=form,
        )

    @property
    def sites(self) -> int:
        """The number of central sites, or of orbitals in the general form."""
        return len(self.hamiltonian)

    def __repr__(self) -> str:
        return (
            f"Junction(sites={self.sites}, leads={list(self.leads)}, mu={self.mu:g}, "
            f"temperature={self.temperature:g}, form={self.form!r})"
        )


def _check_lead(name: Any, lead: Any, sites: int, singlet: bool) -> None:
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
        if lead.gap and not singlet and len(lead.sites) != 2:
            raise ValueError(f"{label}.site must be the pair of orbitals (spin up, spin down) in the general form.")
    else:
        raise TypeError(f"{label} must be a Lead or a WideBandLead, got a {type(lead).__name__}.")


def check_junction(junction: Any) -> Junction:
    if not isinstance(junction, Junction):
        raise TypeError(f"junction must be a Junction, such as jaxbdg.models.dot(), got a {type(junction).__name__}.")
    return junction
