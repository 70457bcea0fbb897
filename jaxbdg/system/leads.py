"""The two kinds of lead, as users describe them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import is_traced


@dataclass(frozen=True, init=False, eq=False)
class Lead:
    """A semi-infinite periodic lead with N orbitals a cell, and cells counted outward from 0.

    Args:
        onsite: the Hermitian N x N block K[j, j]. Plain numbers serve where N = 1.
        hopping: the block K[j, j + 1]. It may be complex, singular or zero.
        gap: N on-site pairing fields (one number serves for all), or the N x N block Δ[j, j].
        coupling: the N x n block K[cell 0, center].
        hopping_gap: the block Δ[j, j + 1], for pairing between cells.
        coupling_gap: the block Δ[cell 0, center]. Under a bias it rotates with the lead's condensate.
        mu, temperature: the filling of the states that come in from this lead, by default the junction's. `mu` does
            not move the lead's bands, and a superconductor cannot have one of its own.
        dynes: Dynes broadening. The lead's self-energy is then Σ(E + i dynes), which fills its gap with a few states.

    Example:
        A superconducting chain with the hopping -2 and the gap 1, which touches the first of two central sites:

        >>> import jaxbdg as jb
        >>> jb.Lead(onsite=0.0, hopping=-2.0, gap=1.0, coupling=[[-1.0, 0.0]])
        Lead(orbitals=1, largest hopping=2, largest gap=1, touches=[0])
    """

    onsite: Complex[np.ndarray, "N N"]
    hopping: Complex[np.ndarray, "N N"]
    gap: Complex[np.ndarray, "N N"]
    coupling: Complex[np.ndarray, "N n"]
    hopping_gap: Complex[np.ndarray, "N N"]
    coupling_gap: Complex[np.ndarray, "N n"]
    mu: float | None
    temperature: float | None
    dynes: float

    def __init__(
        self,
        onsite: Any,
        hopping: Any,
        gap: Any,
        coupling: Any,
        *,
        hopping_gap: Any = None,
        coupling_gap: Any = None,
        mu: float | None = None,
        temperature: float | None = None,
        dynes: float = 0.0,
    ) -> None:
        onsite = checks.traceable(checks.hermitian, "onsite", onsite)
        size = len(onsite)
        coupling = checks.traceable(_contact_block, "coupling", coupling, size)
        coupling_gap = np.zeros(coupling.shape) if coupling_gap is None else coupling_gap
        coupling_gap = checks.traceable(_contact_block, "coupling_gap", coupling_gap, size)
        hopping_gap = np.zeros(onsite.shape) if hopping_gap is None else hopping_gap
        if coupling_gap.shape != coupling.shape:
            raise ValueError(f"coupling_gap must have the shape of coupling, {coupling.shape}: {coupling_gap.shape}.")
        vars(self).update(
            onsite=onsite,
            hopping=checks.traceable(checks.square, "hopping", hopping, size),
            gap=checks.traceable(checks.pairing_matrix, "gap", gap, size),
            coupling=coupling,
            hopping_gap=checks.traceable(checks.square, "hopping_gap", hopping_gap, size),
            coupling_gap=coupling_gap,
            **_reservoir(mu, temperature, dynes),
        )

    def __repr__(self) -> str:
        if is_traced(vars(self)):
            return f"Lead(orbitals={len(self.onsite)}, traced)"
        touched = np.flatnonzero(self.coupling.any(axis=0) | self.coupling_gap.any(axis=0))
        gap = max(np.abs(self.gap).max(), np.abs(self.hopping_gap).max())
        given = {"mu": self.mu, "temperature": self.temperature, "dynes": self.dynes or None}
        return (
            f"Lead(orbitals={len(self.onsite)}, largest hopping={np.abs(self.hopping).max():g}, largest gap={gap:g}, "
            f"touches={np.array2string(touched, separator=', ', threshold=8)}"
            f"{''.join(f', {name}={value:g}' for name, value in given.items() if value is not None)})"
        )


def _reservoir(mu: Any, temperature: Any, dynes: Any) -> dict[str, float | None]:
    """The checked arguments that both kinds of lead have."""
    if temperature is not None:
        temperature = checks.traceable(checks.number, "temperature", temperature, at_least=0)
    return {
        "mu": None if mu is None else checks.traceable(checks.number, "mu", mu),
        "temperature": temperature,
        "dynes": checks.traceable(checks.number, "dynes", dynes, at_least=0),
    }


def _contact_block(name: str, value: Any, size: int) -> Complex[np.ndarray, "N n"]:
    """A block from the center to a cell of `size` orbitals. A flat list serves where either side has one orbital."""
    block = checks.numbers(name, value)
    if block.ndim < 2 and size in (1, block.size):
        block = block.reshape(size, -1)
    if block.ndim != 2 or len(block) != size:
        raise ValueError(
            f"{name} must have shape ({size}, n): a row for each orbital of the cell and a column for each central "
            f"site. Got shape {block.shape}."
        )
    return block


@dataclass(frozen=True, init=False, eq=False)
class WideBandLead:
    """The limit of infinite lead hopping. Without a gap its self-energy is -i gamma / 2.

    Args:
        gamma: the tunnelling rate.
        gap: the complex pairing field, 0 for a normal lead.
        site: the central site that it touches, or several, each of which then feels the same self-energy. A
            superconducting lead in the general form takes the pair of orbitals (spin up, spin down) of each site.
        mu, temperature: the filling of the states that come in from this lead, by default the junction's.
        dynes: Dynes broadening, as for `Lead`.

    Example:
        >>> import jaxbdg as jb
        >>> jb.WideBandLead(gamma=0.5, gap=1.0, site=(0, 1)).sites
        (0, 1)
    """

    gamma: float
    gap: complex
    site: int | tuple[int, ...]
    mu: float | None
    temperature: float | None
    dynes: float

    def __init__(
        self,
        gamma: float,
        gap: complex,
        site: ArrayLike,
        *,
        mu: float | None = None,
        temperature: float | None = None,
        dynes: float = 0.0,
    ) -> None:
        field = checks.traceable(checks.numbers, "gap", gap)
        if field.ndim:
            raise ValueError(f"gap must be one number for a wide-band lead, got shape {field.shape}.")
        sites = tuple(checks.count("site", orbital, at_least=0) for orbital in np.ravel(site))
        if not sites or len(set(sites)) < len(sites):
            raise ValueError(f"site must be one site or distinct orbitals, got {site!r}.")
        vars(self).update(
            gamma=checks.traceable(checks.number, "gamma", gamma, at_least=0),
            gap=field if is_traced(field) else complex(field),
            site=sites if np.ndim(site) else sites[0],
            **_reservoir(mu, temperature, dynes),
        )

    @property
    def sites(self) -> tuple[int, ...]:
        """The sites that it touches, always as a tuple."""
        return self.site if isinstance(self.site, tuple) else (self.site,)


def is_superconducting(lead: Lead | WideBandLead) -> bool:
    """Whether a lead has any pairing field: on its sites, between its cells, or on its contact."""
    return any(np.any(value) for name, value in vars(lead).items() if "gap" in name)
