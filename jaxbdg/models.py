"""Ready-made junctions, each with the leads "L" and "R". Their numbers may be traced, as those of a `Junction`."""

from typing import Any

import numpy as np
from jaxtyping import Float, Num

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, is_traced, known_value, namespace
from jaxbdg.system.junction import Junction, PointContact
from jaxbdg.system.leads import Lead, WideBandLead

__all__ = ["chain", "dot", "kitaev", "point_contact", "rashba", "spin_density"]

_PAULI = {"x": np.array([[0, 1], [1, 0]]), "y": np.array([[0, -1j], [1j, 0]]), "z": np.array([[1, 0], [0, -1]])}
_LEAST_REFLECTION = 1e-12  # of a traced contact. At 0 its level has an infinite slope, and below this a noisy one.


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

    Returns:
        The `Junction`, in the singlet form.

    Example:
        >>> import jaxbdg as jb
        >>> jb.models.chain(21, gamma=2.0).sites
        21
    """
    sites = checks.count("sites", sites)
    bonds = _number("hopping", hopping) * np.eye(sites, k=1)
    if lead_hopping is not None and known_value(lead_hopping := _number("lead_hopping", lead_hopping)) == 0:
        raise ValueError("lead_hopping must not be 0. Pass None for the wide-band limit.")
    leads: dict[str, Lead | WideBandLead] = {}
    sides = zip("LR", (0, sites - 1), _pair("gamma", gamma), _gaps(gap, phase), _pair("dynes", dynes))
    for name, site, rate, field, width in sides:
        if lead_hopping is None:
            leads[name] = WideBandLead(rate, field, site, dynes=width)
        else:
            contact = (rate * abs(lead_hopping) / 2) ** 0.5 * np.eye(sites)[[site]]
            leads[name] = Lead(0.0, lead_hopping, field, contact, dynes=width)
    return Junction(_on_sites("level", level, sites) + bonds + bonds.T, leads, temperature=temperature)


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
    """One level between two leads: the `chain` of one site.

    Args:
        level: its energy.
        hopping: has no effect on one site. It is taken so that `dot` and `chain` share their arguments.
        gamma: the tunnelling rate, one number or an (L, R) pair.
        gap: the leads' gap, one number or an (L, R) pair. 0 makes a lead normal.
        phase: the phase of the left gap.
        lead_hopping: None for the wide-band limit. Otherwise the contact hopping is sqrt(gamma |lead_hopping| / 2).
        temperature: the temperature, as an energy.
        dynes: the leads' Dynes broadening, one number or an (L, R) pair.

    Returns:
        The `Junction`, in the singlet form.

    Example:
        >>> import jaxbdg as jb
        >>> jb.models.dot(gap=(0, 1), temperature=0.1)
        Junction(sites=1, leads=['L', 'R'], mu=0, temperature=0.1, form='singlet')
    """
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

    Returns:
        The `Junction`, in the singlet form.

    Example:
        >>> import math
        >>> import jaxbdg as jb
        >>> contact = jb.models.point_contact(0.75, phase=math.pi)
        >>> jb.bound_states(contact).energies.round(6).tolist()  # ±sqrt(1 - D sin²(φ / 2))
        [-0.5, 0.5]
    """
    transmission = _number("transmission", transmission, above=0)
    if (known := known_value(transmission)) is not None and known > 1:
        raise ValueError(f"transmission must be at most 1, got {known:g}. Add up the currents of several channels.")
    if gamma is not None:
        width = _number("gamma", gamma, above=0)
    else:  # any would do, since only its ratio to the level counts
        width = max(known_value(side) or 0.0 for side in _pair("gap", gap)) or 1.0
    level = width * (1 / transmission - 1 + _LEAST_REFLECTION * is_traced(transmission)) ** 0.5
    wide_dot = dot(level=level, gamma=width, gap=gap, phase=phase, temperature=temperature, dynes=dynes)
    return PointContact(**vars(wide_dot)) if gamma is None else wide_dot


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
    """Two spinless Kitaev chains joined by a weak link.

    Each chain is H = Σ -mu c†c - hopping (c†_j c_j+1 + h.c.) + (gap c†_j c†_j+1 + h.c.), which is topological for |mu|
    < 2 |hopping|.

    Args:
        sites: the length of the normal stretch between them, which is the center.
        hopping: along both chains and the center.
        gap: the pairing between neighbours, one number or an (L, R) pair.
        mu: the chemical potential.
        link: the factor on the hopping of the center's middle bond.
        phase: the phase of the left gap.
        temperature: the temperature, as an energy.
        dynes: the leads' Dynes broadening, one number or an (L, R) pair.

    Returns:
        The `Junction`, in the general form.

    Example:
        >>> import math
        >>> import jaxbdg as jb
        >>> energies = jb.bound_states(jb.models.kitaev(phase=math.pi)).energies
        >>> int((abs(energies) < 1e-6).sum())  # the Majorana levels cross at π
        2
    """
    sites, hopping = checks.count("sites", sites, at_least=2), _number("hopping", hopping)
    left, right = _gaps(gap, phase)
    is_link = (np.arange(sites) == sites // 2 - 1)[:, None]
    bonds = -hopping * np.eye(sites, k=1) * (~is_link + is_link * _number("link", link))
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
    """A nanowire with spin-orbit coupling in a magnetic field, with a normal center between superconducting leads.

    Orbitals 2j and 2j + 1 are spin up and down on site j. K[j, j] = 2 hopping + zeeman · σ and K[j, j + 1] = -hopping -
    i (spin_orbit / 2) σ_y, in the leads too. The leads are topological for zeeman² > gap² + mu².

    Args:
        sites: the length of the center.
        hopping, spin_orbit: as in K above.
        zeeman: a vector (x, y, z), or one number for a field along the wire, which is x.
        gap: the leads' singlet gap, one number or an (L, R) pair.
        mu: the chemical potential, from the bottom of the band.
        barrier: raises the center, one number or one for each site.
        phase: the phase of the left gap.
        temperature: the temperature, as an energy.
        dynes: the leads' Dynes broadening, one number or an (L, R) pair.

    Returns:
        The `Junction`, in the general form.

    Example:
        >>> import jaxbdg as jb
        >>> jb.models.rashba(3, zeeman=0.5, mu=1.0)
        Junction(orbitals=6, leads=['L', 'R'], mu=1, temperature=0, form='general')
    """
    sites, hopping = checks.count("sites", sites), _number("hopping", hopping)
    field = checks.traceable(checks.numbers, "zeeman", zeeman, real=True)
    if field.shape not in ((), (3,)):
        raise ValueError(f"zeeman must be one number or a vector (x, y, z), got shape {field.shape}.")
    onsite = 2 * hopping * np.eye(2) + sum(component * _PAULI[axis] for axis, component in zip("xyz", field.ravel()))
    forward = -hopping * np.eye(2) - 0.5j * _number("spin_orbit", spin_orbit) * _PAULI["y"]
    backward = forward.conj().T
    center = _kron(np.eye(sites), onsite) + _kron(_on_sites("barrier", barrier, sites), np.eye(2))
    center = center + _kron(np.eye(sites, k=1), forward) + _kron(np.eye(sites, k=-1), backward)
    left, right = (1j * _PAULI["y"] * value for value in _gaps(gap, phase))
    widths = _pair("dynes", dynes)
    leads = {
        "L": Lead(onsite, backward, left, _kron(np.eye(sites)[:1], forward), dynes=widths[0]),
        "R": Lead(onsite, forward, right, _kron(np.eye(sites)[-1:], backward), dynes=widths[1]),
    }
    return Junction(center, leads, mu=mu, temperature=temperature, form="general")


def spin_density(sites: int, axis: str) -> Num[np.ndarray, "sites n n"]:
    """The spin on each site, for the argument `operators`. Orbitals alternate in spin, as in `rashba`.

    Args:
        sites: the number of sites, each with two orbitals.
        axis: "x", "y" or "z".

    Returns:
        A stack with one matrix for each site, which is the Pauli matrix there and 0 elsewhere.

    Example:
        >>> import jaxbdg as jb
        >>> jb.models.spin_density(2, "z")[1].diagonal().astype(int).tolist()
        [0, 0, 1, -1]
    """
    if axis not in _PAULI:
        raise ValueError(f"axis must be 'x', 'y' or 'z', got {axis!r}.")
    return np.stack([np.kron(np.diag(site), _PAULI[axis]) for site in np.eye(checks.count("sites", sites))])


def _number(name: str, value: Any, **limits: float) -> Any:
    """An argument that is one real number, which may be traced."""
    return checks.traceable(checks.number, name, value, **limits)


def _kron(first: Any, second: Any) -> Any:
    """The Kronecker product. It is traced only if a factor is, so that blocks which do not vary stay plain."""
    return namespace(first, second).kron(first, second)


def _pair(name: str, value: Any) -> list[Any]:
    """An argument that is one number or an (L, R) pair, as that pair. Neither may be negative."""
    values = checks.traceable(checks.numbers, name, value, real=True)
    if values.shape not in ((), (2,)):
        raise ValueError(f"{name} must be one number or an (L, R) pair, got shape {values.shape}.")
    sides = [value, value] if not values.ndim else value if is_traced(value) else values  # a plain side stays plain
    return [_number(name, side, at_least=0) for side in sides]


def _gaps(gap: Any, phase: float) -> tuple[Any, Any]:
    """The complex gaps of the left and the right lead."""
    (left, right), phase = _pair("gap", gap), _number("phase", phase)
    return (left * namespace(phase).exp(1j * phase) if is_traced(left) or left else 0j), right


def _on_sites(name: str, value: Any, sites: int) -> Float[AnyArray, "sites sites"]:
    """An argument that is one number or one for each site, as a diagonal matrix."""
    values = checks.traceable(checks.numbers, name, value, real=True)
    if values.shape not in ((), (sites,)):
        raise ValueError(f"{name} must be one number or one for each of the {sites} sites, got shape {values.shape}.")
    return values.reshape(-1, 1) * np.eye(sites)
