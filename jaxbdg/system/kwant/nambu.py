"""From a Hamiltonian with electrons and holes, in any of the usual bases, back to K and Δ."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Num

from jaxbdg._util import checks
from jaxbdg.system.kwant.blocks import Attached, Region, orbital_ranges
from jaxbdg.system.kwant.operators import OnSite
from jaxbdg.system.leads import Lead

Form = Literal["singlet", "general"]
SPIN_FLIP = np.array([[0, 1], [-1, 0]])
_SYMMETRIC = 1e-10  # of the largest entry
_DIGITS = 9  # to which the positions of an electron's site and its hole's agree


class Place(NamedTuple):
    """A site with both charges, or an electron's site together with its hole's."""

    sites: list[int]
    orbitals: list[int]
    charge: Complex[np.ndarray, "n n"]
    first: Any  # of kwant's sites


class Converted(NamedTuple):
    """A kwant system as the arguments of `Junction`."""

    hamiltonian: Any
    pairing: Any
    leads: dict[int, Lead]  # by kwant's number
    paddings: dict[int, list[int]]
    form: Form
    orbitals: dict[int, range]  # ours, on each of kwant's sites


class _Quarters(NamedTuple):
    """The four blocks of a Nambu matrix: K, Δ, the hole's -sign Δ*, and -K*."""

    normal: Any
    anomalous: Any
    mirrored: Any
    hole: Any


class BrokenSymmetry(ValueError):
    """No basis was found in which the holes mirror the electrons."""


class _Convention(NamedTuple):
    """A form that the system may have, and how the holes follow from the electrons."""

    form: Form
    particle_hole: OnSite | None = None  # with None they come in the order of the electrons,
    flips: bool = False  # or with this as (c†↓, -c†↑)


def from_nambu(
    center: Region,
    leads: list[Attached],
    charge: OnSite,
    particle_hole: OnSite | None,
    declared: list[OnSite],
    form: Form | None,
) -> Converted:
    """K and Δ of a system with electrons and holes.

    Its basis follows from the given `particle_hole`, or else it is the first one in which the holes mirror the
    electrons, among the `declared` ones and the usual ones. Raises `BrokenSymmetry` if there is none.
    """

    def charge_of(site: Any, orbitals: int) -> np.ndarray:
        return checks.hermitian("charge", charge(site, orbitals))

    places = _places(center, charge_of)
    leads = _merged(leads, places, charge_of)
    cells = [_places(lead.cell, charge_of) for lead in leads]
    counts = {len(place.charge) // 2 for region in (places, *cells) for place in region}

    # The center comes first, and then the on-site block, the hopping and the coupling of each lead.
    blocks = [(center.matrix, places, places)]
    for lead, cell in zip(leads, cells):
        blocks += [(lead.cell.matrix, cell, cell), (lead.hopping, cell, cell), (lead.coupling, cell, places)]
    floor = _SYMMETRIC * max(abs(matrix).max() for matrix, *_ in blocks)

    def converted(matrices: list[tuple[Any, Any]], form: Form, spins: int = 1) -> Converted:
        made = {}
        for k, lead in enumerate(leads):
            (onsite, gap), (hopping, hopping_gap), (coupling, coupling_gap) = matrices[3 * k + 1 : 3 * k + 4]
            made[lead.number] = Lead(onsite, hopping, gap, coupling, hopping_gap=hopping_gap, coupling_gap=coupling_gap)
        ranges = orbital_ranges(np.array([spins * len(place.charge) // 2 for place in places]))
        orbitals = {site: span for place, span in zip(places, ranges) for site in place.sites}
        return Converted(*matrices[0], made, {lead.number: lead.padding for lead in leads}, form, orbitals)

    least, as_singlet = np.inf, None
    for kind, unitary, flips in _conventions(places, counts, particle_hole, declared, form):
        bases = {id(region): _basis(region, unitary, flips) for region in (places, *cells)}
        quarters = [_quarters(matrix, bases[id(rows)], bases[id(columns)]) for matrix, rows, columns in blocks]
        sign = -1 if kind == "singlet" else 1
        of_pairing = max(abs(block.mirrored + sign * block.anomalous.conj()).max() for block in quarters)
        defect = max(of_pairing, *(abs(block.hole + block.normal.conj()).max() for block in quarters))
        if defect <= floor:
            return converted([block[:2] for block in quarters], kind)
        least = min(least, defect)
        if kind == "singlet" and of_pairing <= floor:
            as_singlet = quarters
    if as_singlet is not None:
        on_site = [places, *(region for cell in cells for region in (cell, None, None))]
        if all(
            _between_sites(block.hole + block.normal.conj(), region) <= floor
            for block, region in zip(as_singlet, on_site)
        ):
            return converted([_with_both_spins(block) for block in as_singlet], "general", spins=2)
    raise BrokenSymmetry(
        f"system breaks particle-hole symmetry, by {least:.3g}. Its hole block must be -conj(K), with the opposite "
        "Peierls phases, and only an exchange field on the sites may set them apart. If the basis is unusual, give "
        "particle_hole, or form='singlet' for (c↑, c†↓) of several orbitals."
    )


def _sole_charge(charge: Complex[np.ndarray, "n n"]) -> int:
    """+1 or -1 if all orbitals of a site have that charge, and otherwise 0."""
    return int(charge.trace().real / len(charge))


def _places(region: Region, charge_of: OnSite) -> list[Place]:
    """The sites of a region as places, each of which holds both charges.

    Electrons and holes on two lattices belong together by their tags or, on several sublattices, by their positions.
    """
    ranges = orbital_ranges(region.orbitals)
    charges = [charge_of(site, len(span)) for site, span in zip(region.sites, ranges)]
    lone = {k: sole for k, charge in enumerate(charges) if (sole := _sole_charge(charge))}
    keys = {k: tuple(region.sites[k].tag) for k in lone}
    if len({(keys[k], sole) for k, sole in lone.items()}) < len(lone):
        keys = {k: tuple(np.round(region.sites[k].pos, _DIGITS)) for k in lone}
    groups = defaultdict(list)
    for k in range(len(charges)):
        groups[keys.get(k, k)].append(k)
    places = []
    for sites in groups.values():
        if sites[0] in lone and sorted(lone[k] for k in sites) != [-1, 1]:
            raise ValueError(
                f"charge: {region.sites[sites[0]]} needs one partner of the opposite charge, with the same tag or "
                "position. Give electrons and holes the same shape, in the leads too."
            )
        charge = scipy.linalg.block_diag(*(charges[k] for k in sites)) if len(sites) > 1 else charges[sites[0]]
        places.append(Place(sites, [orbital for k in sites for orbital in ranges[k]], charge, region.sites[sites[0]]))
    return places


def _merged(leads: list[Attached], places: list[Place], charge_of: OnSite) -> list[Attached]:
    """The leads, where one of a single charge is joined to the next of the other charge on the same interface."""
    place_of = {site: k for k, place in enumerate(places) for site in place.sites}
    merged: list[Attached] = []
    waiting: dict[tuple[frozenset[int], int], list[int]] = defaultdict(list)
    for lead in leads:
        charges = {_sole_charge(charge_of(*site)) for site in zip(*lead.cell[:2])}
        interface, charge = frozenset(place_of[site] for site in lead.interface), charges.pop() * (not charges)
        if charge and waiting[interface, -charge]:
            first = waiting[interface, -charge].pop(0)
            merged[first] = merged[first].joined(lead)
        else:
            waiting[interface, charge].append(len(merged))
            merged.append(lead)
    return merged


def _conventions(
    places: list[Place], counts: set[int], particle_hole: OnSite | None, declared: list[OnSite], form: Form | None
) -> Iterator[_Convention]:
    """The conventions to try, the likeliest first. `counts` are the numbers of electron orbitals that sites have."""
    site, charge = places[0].first, places[0].charge
    if particle_hole is not None:
        given = _of_symmetry(particle_hole, places[0])
        if form not in (None, given.form):
            raise ValueError(f"particle_hole squares to that of the {given.form} form. Leave out form.")
        yield given
        return
    # With an even number of orbitals, mistaking spins for singlet orbitals would count every particle twice.
    is_even = not any(count % 2 for count in counts)
    allowed = [form] if form else ["general"] if is_even else ["singlet", "general"]
    # A lead may declare a symmetry of its own, which is not that of the whole system.
    for unitary in declared if len(places[0].sites) == 1 else []:
        if (
            _mirrors(unitary(site, len(charge)), charge)
            and (convention := _of_symmetry(unitary, places[0])).form in allowed
        ):
            yield convention
    if "singlet" in allowed:
        yield _Convention("singlet")
    if "general" in allowed:
        yield _Convention("general")
        if is_even:
            yield _Convention("general", flips=True)


def _of_symmetry(particle_hole: OnSite, place: Place) -> _Convention:
    """The convention of a symmetry P = U K.

    It holds with any phase on U, which would turn every gap. So the first hole is made positive.
    """
    unitary = particle_hole(place.first, len(place.charge))
    holes = _states(place.charge, unitary, flips=False)[1].ravel()
    first = holes[np.abs(holes) > _SYMMETRIC][0]
    form: Form = "singlet" if (unitary @ unitary.conj())[0, 0].real < 0 else "general"
    return _Convention(form, lambda site, orbitals: particle_hole(site, orbitals) * (abs(first) / first))


def _basis(places: list[Place], particle_hole: OnSite | None, flips: bool) -> tuple[Any, Any]:
    """The electron states and their holes, as the columns of sparse matrices."""
    known: dict[bytes, list[Any]] = {}  # most sites are alike
    states = []
    for place in places:
        unitary = particle_hole(place.first, len(place.charge)) if particle_hole else None
        key = place.charge.tobytes() + (b"" if unitary is None else unitary.tobytes())
        if key not in known:
            known[key] = [scipy.sparse.coo_array(columns) for columns in _states(place.charge, unitary, flips)]
        states.append(known[key])
    order = np.argsort([orbital for place in places for orbital in place.orbitals])
    electrons, holes = (scipy.sparse.block_diag(of_charge, format="csr")[order] for of_charge in zip(*states))
    return electrons, holes


def _states(charge: Num[np.ndarray, "n n"], unitary: np.ndarray | None, flips: bool) -> tuple[np.ndarray, np.ndarray]:
    """The electrons of one site as columns, and the hole U conj(electron) of each."""
    values, vectors = np.linalg.eigh(charge)
    if not np.allclose(np.abs(values), 1) or abs(values.sum()) > 0.5:
        raise ValueError(f"charge must have the eigenvalues +1 and -1 equally often, got {values.round(6).tolist()}.")
    if _is_diagonal(charge):
        values, vectors = np.diag(charge).real, np.eye(len(charge))
    elif unitary is None:
        raise ValueError("charge is not diagonal, so the basis cannot be guessed. Give particle_hole too.")
    electrons, holes = vectors[:, values > 0], vectors[:, values < 0]
    if unitary is None:
        return electrons, holes @ np.kron(np.eye(len(charge) // 4), SPIN_FLIP) if flips else holes
    if not _mirrors(unitary, charge):
        raise ValueError("particle_hole must be unitary, flip the charge, and square to -1 (singlet) or 1 (general).")
    return electrons, unitary @ electrons.conj()


def _is_diagonal(matrix: Num[np.ndarray, "n n"]) -> bool:
    return not (matrix - np.diag(np.diag(matrix))).any()


def _mirrors(unitary: Num[np.ndarray, "n n"], charge: Num[np.ndarray, "n n"]) -> bool:
    """Whether U K is antiunitary, squares to ±1, and flips the charge."""
    square, identity = unitary @ unitary.conj(), np.eye(len(charge))
    is_involution = np.allclose(square, np.sign(square[0, 0].real) * identity)
    is_unitary = np.allclose(unitary @ unitary.conj().T, identity)
    return is_involution and is_unitary and np.allclose(charge @ unitary, -unitary @ charge.conj())


def _quarters(matrix: Any, rows: tuple[Any, Any], columns: tuple[Any, Any]) -> _Quarters:
    """A matrix between the electrons and holes of its `rows` and those of its `columns`."""
    matrix = scipy.sparse.csr_array(matrix)
    return _Quarters(*(left.conj().T @ matrix @ right for left in rows for right in columns))


def _between_sites(matrix: Any, places: list[Place] | None) -> float:
    """The largest entry that does not lie within one of these places."""
    entries = scipy.sparse.coo_array(matrix)
    if places is None:
        return np.abs(entries.data).max(initial=0)
    owner = np.repeat(np.arange(len(places)), [len(place.charge) // 2 for place in places])
    return np.abs(entries.data[owner[entries.row] != owner[entries.col]]).max(initial=0)


def _with_both_spins(block: _Quarters) -> tuple[Any, Any]:
    """K and Δ in the general form. In the basis (c↑, c†↓), the electrons tell of spin up and the holes of spin down."""
    up, down, flip = [[1, 0], [0, 0]], [[0, 0], [0, 1]], np.array([[0, 1], [0, 0]])
    kron = functools.partial(scipy.sparse.kron, format="csr")
    normal = kron(block.normal, up) - kron(block.hole.conj(), down)
    return normal, kron(block.anomalous, flip) - kron(block.mirrored.conj(), flip.T)
