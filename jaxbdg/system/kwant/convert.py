"""`from_kwant`: a junction from a finalised kwant system, which may be a normal one or hold electrons and holes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from jaxbdg._util import checks
from jaxbdg.system.junction import Junction, has_pairing
from jaxbdg.system.kwant.blocks import Attached, Region, orbital_ranges, read
from jaxbdg.system.kwant.declared import check_charge, declarations, declared_charge, unpaired_momenta
from jaxbdg.system.kwant.nambu import SPIN_FLIP, BrokenSymmetry, Converted, Form, from_nambu
from jaxbdg.system.kwant.operators import on_site
from jaxbdg.system.leads import Lead

_UNPAIRED = (
    "params: at {} the wrapped system differs from that at the opposite momentum, and pairing joins the two. A "
    "junction cannot hold one without the other. Build a ring of several cells in place of wraparound, or use a "
    "momentum of 0 or π."
)


def from_kwant(
    system: Any,
    *,
    params: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    gaps: Any = None,
    pairing: Any = None,
    charge: Any = None,
    particle_hole: Any = None,
    form: Form | None = None,
    mu: float = 0.0,
    temperature: float = 0.0,
    electrodes: Mapping[str, Any] | None = None,
    lead_mu: Mapping[str, float] | None = None,
    lead_temperature: Mapping[str, float] | None = None,
    dynes: Mapping[str, float] | None = None,
) -> tuple[Junction, dict[Any, int | tuple[int, ...]]]:
    """Turn a kwant system into a junction.

    Args:
        system: a finalised kwant system with its leads.
        params: its parameters. Time-dependent ones take their values in equilibrium.
        names: for the leads, by default "0", "1", ... An electron lead and its hole lead become one, with the name of
            the first.
        gaps: for a normal system, the on-site singlet gap: one number, one for each lead, or a dict by name.
        pairing: for a normal system, the central pairing field: one number, or a dict from kwant sites to numbers.
        charge: for a Nambu system, the charge operator on one site, with +1 for electrons and -1 for holes. That is
            minus the usual `conservation_law`. As in kwant, it is a matrix, a dict by site family, or a function of the
            site and of `params`. The last two may give +1 or -1 where electrons and holes have lattices of their own.
            It can be left out if the leads declare `particle_hole` and the charge as their `conservation_law`.
        particle_hole: for a Nambu system, the U of the symmetry P = U K on one site, in the same three forms. It is
            needed if no lead declares it, and the basis is not one of (c↑, c†↓), (c, c†) and (c↑, c↓, c†↓, -c†↑). Its
            overall phase does not matter.
        form: "singlet" if each orbital stands for both spins, "general" if spins are orbitals or absent. It is needed
            for a normal system with several orbitals on a site, and for spinless fermions without pairing.
        mu: for a normal system, the chemical potential. A Nambu system already contains it.
        temperature: the temperature, as an energy.
        electrodes: {lead name: kwant sites, or a function that tells them} for sites that are part of a lead. Those
            that kwant has added to meet a lead always are. With `gaps`, all take its gap, unless `pairing` lists them.
        lead_mu, lead_temperature: {lead name: number} for leads with a filling of their own, as for `Lead`.
        dynes: {lead name: Dynes broadening}. It acts in the leads, and not on their electrodes.

    Returns:
        The `Junction`, and a dict from each kwant site to our site, or to the tuple of our orbitals on it.

    Example:
        >>> import kwant
        >>> import jaxbdg as jb
        >>> chain, system = kwant.lattice.chain(norbs=1), kwant.Builder()
        >>> system[chain(0)] = 0.3
        >>> lead = kwant.Builder(kwant.TranslationalSymmetry([-1]))
        >>> lead[chain(0)], lead[chain.neighbors()] = 0.0, -2.0
        >>> _ = system.attach_lead(lead), system.attach_lead(lead.reversed())
        >>> junction, sites = jb.from_kwant(system.finalized(), names=["N", "S"], gaps=[0.0, 1.0])
        >>> list(junction.leads), sites[chain(0)]
        (['N', 'S'], 0)
    """
    if form not in (None, "singlet", "general"):
        raise ValueError(f"form must be 'singlet' or 'general', got {form!r}.")
    center, attached = read(system, params)
    declared, momenta = declarations(system, center, attached, params), unpaired_momenta(system, params)
    if charge is None:
        if particle_hole is not None:
            raise ValueError("particle_hole belongs to a Nambu system. Give its charge too.")
        is_normal = gaps is not None or pairing is not None
        charge_of = declared_charge(declared, is_normal, may_be_normal=is_normal or form is not None)
    else:
        charge_of = on_site("charge", charge, params)
        check_charge(charge_of, declared)
    if charge_of is None:
        numbers = _numbers(names, [lead.number for lead in attached], len(attached))
        inside = _inside(center, numbers, {lead.number: lead.padding for lead in attached}, electrodes)
        converted = _from_normal(
            center, attached, dict(zip(numbers, _by_lead(gaps, list(numbers)))), pairing, inside, form
        )
    else:
        if gaps is not None or pairing is not None or mu:
            raise ValueError("A Nambu system contains its gaps, pairing and mu. Leave them out, or build a normal one.")
        unitary = None if particle_hole is None else on_site("particle_hole", particle_hole, params)
        mirrors = [declaration.particle_hole for declaration in declared if declaration.particle_hole]
        try:
            converted = from_nambu(center, attached, charge_of, unitary, mirrors, form)
        except BrokenSymmetry:
            if momenta:
                raise ValueError(_UNPAIRED.format(momenta)) from None
            raise
        numbers = _numbers(names, list(converted.leads), len(attached))
        inside = _inside(center, numbers, converted.paddings, electrodes)

    mus, temperatures = _by_name("lead_mu", lead_mu, numbers), _by_name("lead_temperature", lead_temperature, numbers)
    widths = _by_name("dynes", dynes, numbers)
    junction = Junction(
        converted.hamiltonian,
        {
            name: replace(
                converted.leads[k], mu=mus.get(name), temperature=temperatures.get(name), dynes=widths.get(name, 0)
            )
            for name, k in numbers.items()
        },
        pairing=converted.pairing,
        mu=mu,
        temperature=temperature,
        form=converted.form,
        electrodes={name: [converted.orbitals[site] for site in sites] for name, sites in inside.items()},
    )
    if momenta and charge_of is None and has_pairing(junction):
        raise ValueError(_UNPAIRED.format(momenta))
    places = (converted.orbitals[k] for k in range(len(center.sites)))
    return junction, {
        site: orbitals[0] if len(orbitals) == 1 else tuple(orbitals) for site, orbitals in zip(center.sites, places)
    }


def _numbers(names: Sequence[str] | None, kept: list[int], count: int) -> dict[str, int]:
    """kwant's number for each name. There may be a name for each of its leads, or for each of ours."""
    given = [str(k) for k in range(count)] if names is None else list(names)
    ours = [given[k] for k in kept] if len(given) == count else given
    if len(set(ours)) != len(ours) or len(ours) != len(kept):
        raise ValueError(f"names must give the {len(kept)} leads distinct names, got {given}.")
    return dict(zip(ours, kept))


def _by_name(name: str, given: Any, leads: Any) -> Mapping[str, Any]:
    """The argument `name` as a dict by lead, whose keys are checked."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{name} must be a dict by the leads' names, {list(leads)}. Got a {type(given).__name__}.")
    for lead in given or {}:
        checks.lead_name(name, lead, tuple(leads))
    return given or {}


def _indices(name: str, center: Region, sites: Any) -> list[int]:
    """The places of kwant's sites in the scattering region."""
    known = {site: k for k, site in enumerate(center.sites)}
    try:
        return [known[site] for site in sites]
    except KeyError as error:
        raise ValueError(
            f"{name}: {error.args[0]} is not a site of the scattering region. Use a list from system.sites."
        ) from None


def _inside(
    center: Region, numbers: dict[str, int], paddings: dict[int, list[int]], named: Any
) -> dict[str, list[int]]:
    """The sites of each electrode: those that kwant has added to meet the lead, and those that the user has `named`."""
    inside = {name: paddings[k] for name, k in numbers.items() if paddings[k]}
    for name, sites in _by_name("electrodes", named, numbers).items():
        chosen = filter(sites, center.sites) if callable(sites) else sites
        inside[name] = inside.get(name, []) + _indices("electrodes", center, chosen)
    return inside


def _from_normal(
    center: Region,
    attached: list[Attached],
    gaps: dict[str, Any],
    pairing: Any,
    inside: dict[str, list[int]],
    form: Any,
) -> Converted:
    """A system of electrons alone, with singlet pairing added to its leads, its electrodes and its center."""
    if form is None and center.orbitals.max() > 1:
        raise ValueError(
            "form is needed, because sites have several orbitals. Pass form='general' if they are spins, "
            "form='singlet' if each stands for both spins, or charge=... if they are electrons and holes."
        )
    form, leads = form or "singlet", {}
    for lead, gap in zip(attached, gaps.values()):
        leads[lead.number] = Lead(
            lead.cell.matrix, lead.hopping, _gap_matrix("gaps", gap, lead.cell, form), lead.coupling
        )
    fields = pairing
    if isinstance(pairing, Mapping) or not np.ndim(pairing):
        listed = pairing if isinstance(pairing, Mapping) else {}
        fields = np.full(
            len(center.sites), checks.numbers("pairing", 0 if pairing is None or pairing is listed else pairing)
        )
        for name, sites in inside.items():
            if not np.ndim(gaps[name]):  # one that varies across the lead does not say what a further site should have
                fields[sites] = gaps[name]
        fields[_indices("pairing", center, listed)] = checks.numbers("pairing", list(listed.values()))
    orbitals = dict(enumerate(orbital_ranges(center.orbitals)))
    return Converted(center.matrix, _gap_matrix("pairing", fields, center, form), leads, {}, form, orbitals)


def _by_lead(gaps: Any, names: list[str]) -> list[Any]:
    """The argument `gaps` as a list with one entry for each lead."""
    if isinstance(gaps, Mapping):
        return [_by_name("gaps", gaps, names).get(name, 0) for name in names]
    values = checks.numbers("gaps", 0 if gaps is None else gaps)
    if values.shape not in ((), (len(names),)):
        raise ValueError(f"gaps must be one number or one for each of the {len(names)} leads, got {values.shape}.")
    return list(np.broadcast_to(values, len(names)))


def _gap_matrix(name: str, gap: Any, region: Region, form: Form) -> Any:
    """The sparse on-site singlet pairing Δ of a region, from one gap or one for each site."""
    values, orbitals = checks.numbers(name, gap), region.orbitals
    if values.shape not in ((), orbitals.shape):
        raise ValueError(f"{name} must hold one number for each of the {len(orbitals)} sites, got {values.shape}.")
    diagonal = scipy.sparse.diags_array(np.repeat(np.broadcast_to(values, len(orbitals)), orbitals))
    if form == "singlet" or not values.any():
        return diagonal
    if (orbitals % 2).any():
        raise ValueError(
            f"{name} pairs spin up with down, but a site has an odd number of orbitals. Use form='singlet'."
        )
    return diagonal @ scipy.sparse.kron(scipy.sparse.eye_array(orbitals.sum() // 2), SPIN_FLIP)
