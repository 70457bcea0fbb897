"""Ready-made junctions, each with the leads "L" and "R"."""

from typing import Any

import numpy as np

from jaxbdg._util import checks
from jaxbdg.system.junction import Junction, PointContact
from jaxbdg.system.leads import Lead, WideBandLead

__all__ = ["chain", "dot", "kitaev", "point_contact", "rashba", "spin_density"]

_PAULI = {"x": np.array([[0, 1], [1, 0]]), "y": np.array([[0, -1j], [1j, 0]]), "z": np.array([[1, 0], [0, -1]])}


def chain(
    sites: int,
    *,
    level: Any = 0.0,
    hopping: float = 1.0,
    gamma: Any = 1.0,
    gap: Any = 1.0,
    phase: float = 0.0,
    lead_hopping: float | None = None,
    temperature: float = 0.0,
    dynes: Any = 0.0,
) -> Junction:
    """A chain between two leads, the model of Stefanucci, Perfetto and Cini.

    Args:
        sites: the length of the chain.
        level: the on-site energy, one number or one for each site.
        hopping: the hopping along the chain.
        gamma: the tunnelling rate, one number or an (L, R) pair.
        gap: the leads' gap, one number or an (L, R) pair. 0 makes a lead normal.
        phase: the phase of the left gap.
        lead_hopping: None for the wide-band limit. Otherwise the contact hopping is sqrt(gamma |lead_hopping| / 2).
        temperature: the temperature, as an energy.
        dynes: the leads' Dynes broadening, one number or an (L, R) pair.
    """
    sites = checks.count("sites", sites)
    bonds = np.diag(np.full(sites - 1, checks.number("hopping", hopping)), 1)
    if lead_hopping is not None and not checks.number("lead_hopping", lead_hopping):
        raise ValueError("lead_hopping must not be 0. Pass None for the wide-band limit.")
    leads: dict[str, Lead | WideBandLead] = {}
    sides = zip("LR", (0, sites - 1), _pair("gamma", gamma), _gaps(gap, phase), _pair("dynes", dynes))
    for name, site, rate, field, width in sides:
        if lead_hopping is None:
            leads[name] = WideBandLead(rate, field, site, dynes=width)
        else:
            contact = np.sqrt(rate * abs(lead_hopping) / 2) * np.eye(sites)[[site]]
            leads[name] = Lead(0.0, lead_hopping, field, contact, dynes=width)
    return Junction(np.diag(_profile("level", level, sites)) + bonds + bonds.T, leads, temperature=temperature)


def dot(
    *,
    level: float = 0.0,
    hopping: float = 1.0,
    gamma: Any = 1.0,
    gap: Any = 1.0,
    phase: float = 0.0,
    lead_hopping: float | None = None,
    temperature: float = 0.0,
    dynes: Any = 0.0,
) -> Junction:
    """The `chain` of one site."""
    return chain(
        1, level=level, hopping=hopping, gamma=gamma, gap=gap, phase=phase, lead_hopping=lead_hopping,
        temperature=temperature, dynes=dynes,
    )  # fmt: skip


def point_contact(
    transmission: float,
    *,
    gap: Any = 1.0,
    phase: float = 0.0,
    temperature: float = 0.0,
    dynes: Any = 0.0,
    gamma: float | None = None,
) -> Junction:
    """One channel with a transmission that does not depend on the energy, as in an atomic contact.

    Args:
        transmission: above 0, and at most 1.
        gap, phase, temperature, dynes: as for `chain`.
        gamma: None is the ideal contact, which is exact at rest and in a steady state, but cannot be followed in time.
            A number gives the `dot` of that width with the same transmission at `mu`, which tends to the ideal contact
            as ln(gamma) / gamma.
    """
    transmission = checks.number("transmission", transmission, above=0)
    if transmission > 1:
        raise ValueError(
            f"transmission must be at most 1, got {transmission:g}. Add up the currents of several channels."
        )
    width = (max(_pair("gap", gap)) or 1.0) if gamma is None else checks.number("gamma", gamma, above=0)
    level = width * np.sqrt(1 / transmission - 1)
    found = dot(level=level, gamma=width, gap=gap, phase=phase, temperature=temperature, dynes=dynes)
    return PointContact(**vars(found)) if gamma is None else found


def kitaev(
    sites: int = 2,
    *,
    hopping: float = 1.0,
    gap: Any = 1.0,
    mu: float = 0.0,
    link: float = 0.5,
    phase: float = 0.0,
    temperature: float = 0.0,
    dynes: Any = 0.0,
) -> Junction:
    """Two spinless Kitaev chains joined by a weak link, in the general form.

    Each chain is H = Σ -mu c†c - hopping (c†_j c_j+1 + h.c.) + (gap c†_j c†_j+1 + h.c.), which is topological for
    |mu| < 2 |hopping|. The center is a normal stretch of `sites` sites, whose middle bond is `link` times `hopping`.
    `gap` and `dynes` are one number or an (L, R) pair, and `phase` is that of the left gap.
    """
    sites, hopping = checks.count("sites", sites, at_least=2), checks.number("hopping", hopping)
    left, right = _gaps(gap, phase)
    bonds = np.diag(np.full(sites - 1, -hopping), 1)
    bonds[sites // 2 - 1] *= checks.number("link", link)
    ends, widths = -hopping * np.eye(sites), _pair("dynes", dynes)
    leads = {
        "L": Lead(0.0, -hopping, 0.0, ends[:1], hopping_gap=-left, dynes=widths[0]),  # its cells run against j
        "R": Lead(0.0, -hopping, 0.0, ends[-1:], hopping_gap=right, dynes=widths[1]),
    }
    return Junction(bonds + bonds.T, leads, mu=mu, temperature=temperature, form="general")


def rashba(
    sites: int,
    *,
    hopping: float = 2.0,
    spin_orbit: float = 1.0,
    zeeman: Any = 0.0,
    gap: Any = 1.0,
    mu: float = 0.0,
    barrier: Any = 0.0,
    phase: float = 0.0,
    temperature: float = 0.0,
    dynes: Any = 0.0,
) -> Junction:
    """A nanowire with spin-orbit coupling in a magnetic field, in the general form.

    Orbitals 2j and 2j + 1 are spin up and down on site j. K[j, j] = 2 hopping + zeeman · σ and
    K[j, j + 1] = -hopping - i (spin_orbit / 2) σ_y, in the leads too. `zeeman` is a vector, or a number for a field
    along the wire (x). The center is normal, and `barrier` (one number or one a site) raises it. The leads are
    topological for zeeman² > gap² + mu². `gap` and `dynes` are one number or an (L, R) pair.
    """
    sites, hopping = checks.count("sites", sites), checks.number("hopping", hopping)
    field = checks.numbers("zeeman", zeeman, real=True)
    if field.shape not in ((), (3,)):
        raise ValueError(f"zeeman must be one number or a vector (x, y, z), got shape {field.shape}.")
    onsite = 2 * hopping * np.eye(2) + sum(part * _PAULI[axis] for axis, part in zip("xyz", np.ravel(field)))
    forward = -hopping * np.eye(2) - 0.5j * checks.number("spin_orbit", spin_orbit) * _PAULI["y"]
    backward = forward.conj().T
    center = np.kron(np.eye(sites), onsite) + np.kron(np.diag(_profile("barrier", barrier, sites)), np.eye(2))
    center = center + np.kron(np.eye(sites, k=1), forward) + np.kron(np.eye(sites, k=-1), backward)
    left, right = (1j * _PAULI["y"] * one for one in _gaps(gap, phase))
    widths = _pair("dynes", dynes)
    leads = {
        "L": Lead(onsite, backward, left, np.kron(np.eye(sites)[:1], forward), dynes=widths[0]),
        "R": Lead(onsite, forward, right, np.kron(np.eye(sites)[-1:], backward), dynes=widths[1]),
    }
    return Junction(center, leads, mu=mu, temperature=temperature, form="general")


def spin_density(sites: int, axis: str) -> np.ndarray:
    """The Pauli matrix "x", "y" or "z" on each site, as a stack for `operators`. Orbitals are as in `rashba`."""
    if axis not in _PAULI:
        raise ValueError(f"axis must be 'x', 'y' or 'z', got {axis!r}.")
    return np.stack([np.kron(np.diag(site), _PAULI[axis]) for site in np.eye(checks.count("sites", sites))])


def _pair(name: str, value: Any) -> list[float]:
    values = checks.numbers(name, value, real=True)
    if values.shape not in ((), (2,)):
        raise ValueError(f"{name} must be one number or an (L, R) pair, got shape {values.shape}.")
    return [checks.number(name, one, at_least=0) for one in np.broadcast_to(values, 2)]


def _gaps(gap: Any, phase: float) -> tuple[complex, complex]:
    left, right = _pair("gap", gap)
    return left * np.exp(1j * checks.number("phase", phase)), right


def _profile(name: str, value: Any, sites: int) -> np.ndarray:
    values = checks.numbers(name, value, real=True)
    if values.shape not in ((), (sites,)):
        raise ValueError(f"{name} must be one number or one for each of the {sites} sites, got shape {values.shape}.")
    return np.broadcast_to(values, sites)
