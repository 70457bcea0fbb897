"""Junctions from finalised kwant systems. kwant itself is never imported."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy

from jaxbdg.system import checks
from jaxbdg.system.junction import Junction
from jaxbdg.system.leads import Lead

_SPIN_FLIP = np.array([[0, 1], [-1, 0]])
Form = Literal["singlet", "general"]


class _Cells(NamedTuple):
    """A lead's blocks, in kwant's basis."""

    onsite: np.ndarray
    hopping: np.ndarray
    coupling: np.ndarray
    orbitals: np.ndarray  # of each site of a cell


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
) -> tuple[Junction, dict[Any, int | tuple[int, ...]]]:
    """A junction, and a map from each kwant site to our site, or to the tuple of our orbitals on it.

    Args:
        system: a finalised kwant system with its leads.
        params: its parameters. Time-dependent ones take their values in equilibrium.
        names: for the leads, by default "0", "1", ...
        gaps: for a normal system, the on-site singlet gap: one number, one for each lead, or a dict by name.
        pairing: for a normal system, the central pairing field: one number, or a dict from kwant sites to numbers.
        charge: for a Nambu system, the charge operator on one site, with +1 for electrons and -1 for holes.
        particle_hole: for a Nambu system, the U of the symmetry P = U K on one site, if its basis is not one of
            (c↑, c†↓), (c, c†) and (c↑, c↓, c†↓, -c†↑).
        form: "singlet" if each orbital stands for both spins, "general" if spins are orbitals or absent. It is needed
            for a normal system with several orbitals on a site, and for spinless fermions without pairing.
        mu: for a normal system, the chemical potential. A Nambu system already contains it.
        temperature: the temperature, as an energy.
    """
    if not hasattr(system, "lead_interfaces") or not hasattr(system, "hamiltonian_submatrix"):
        raise TypeError(f"system must be a finalised kwant system, got a {type(system).__name__}. Call .finalized().")
    if form not in (None, "singlet", "general"):
        raise ValueError(f"form must be 'singlet' or 'general', got {form!r}.")
    names = [str(k) for k in range(len(system.leads))] if names is None else list(names)
    if len(set(names)) != len(names) or len(names) != len(system.leads):
        raise ValueError(f"names must give the {len(system.leads)} leads distinct names, got {names}.")
    center, orbitals = _matrix(system, params)
    cells = [_cells(system, k, orbitals, params) for k in range(len(names))]
    if charge is None:
        if particle_hole is not None:
            raise ValueError("particle_hole belongs to a Nambu system. Give its charge too.")
        form = _normal_form(form, orbitals)
        center_gap = _gap_matrix("pairing", _on_sites(system, pairing), orbitals, form)
        leads = [
            Lead(one.onsite, one.hopping, _gap_matrix("gaps", gap, one.orbitals, form), one.coupling)
            for one, gap in zip(cells, _by_lead(gaps, names))
        ]
    else:
        if gaps is not None or pairing is not None or mu:
            raise ValueError("A Nambu system contains its gaps, pairing and mu. Leave them out, or leave out charge.")
        center, center_gap, leads, form = _from_nambu(center, orbitals, cells, charge, particle_hole, form)
        orbitals = orbitals // 2
    ends = np.cumsum(orbitals).tolist()
    places = [end - 1 if count == 1 else tuple(range(end - count, end)) for end, count in zip(ends, orbitals)]
    junction = Junction(center, dict(zip(names, leads)), pairing=center_gap, mu=mu, temperature=temperature, form=form)
    return junction, dict(zip(system.sites, places))


def _matrix(system: Any, params: Any) -> tuple[np.ndarray, np.ndarray]:
    """The Hamiltonian, and the number of orbitals of each site."""
    matrix, orbitals, _ = system.hamiltonian_submatrix(params=params, return_norb=True)
    return matrix, np.array(orbitals, int)


def _cells(system: Any, index: int, orbitals: np.ndarray, params: Any) -> _Cells:
    """kwant's first cell of a lead hops to an interface, which belongs to the scattering region."""
    lead = system.leads[index]
    if not hasattr(lead, "inter_cell_hopping"):
        raise TypeError(f"system: lead {index} is given by its modes or self-energy. Attach it as a periodic Builder.")
    onsite, inward = lead.cell_hamiltonian(params=params), lead.inter_cell_hopping(params=params)
    starts = np.cumsum(orbitals) - orbitals
    interface = [starts[site] + k for site in system.lead_interfaces[index] for k in range(orbitals[site])]
    coupling, hopping = np.zeros((len(onsite), orbitals.sum()), complex), np.zeros_like(onsite)
    coupling[:, interface], hopping[: len(interface)] = inward, inward.conj().T
    return _Cells(onsite, hopping, coupling, _matrix(lead, params)[1][: lead.cell_size])


def _normal_form(form: Form | None, orbitals: np.ndarray) -> Form:
    if form is None and orbitals.max() > 1:
        raise ValueError(
            "form is needed, because sites have several orbitals. Pass form='general' if they are spins, "
            "form='singlet' if each stands for both spins, or charge=... if they are electrons and holes."
        )
    return form or "singlet"


def _by_lead(gaps: Any, names: list[str]) -> list[Any]:
    if isinstance(gaps, Mapping):
        for name in gaps:
            checks.lead_name("gaps", name, tuple(names))
        return [gaps.get(name, 0) for name in names]
    values = checks.numbers("gaps", 0 if gaps is None else gaps)
    if values.shape not in ((), (len(names),)):
        raise ValueError(f"gaps must be one number or one for each of the {len(names)} leads, got {values.shape}.")
    return list(np.broadcast_to(values, len(names)))


def _on_sites(system: Any, pairing: Any) -> Any:
    if not isinstance(pairing, Mapping):
        return 0 if pairing is None else pairing
    for site in set(pairing) - set(system.sites):
        raise ValueError(f"pairing: {site} is not a site of the scattering region. Use the keys of system.sites.")
    return [pairing.get(site, 0) for site in system.sites]


def _gap_matrix(name: str, gap: Any, orbitals: np.ndarray, form: Form) -> np.ndarray:
    values = checks.numbers(name, gap)
    if values.shape not in ((), orbitals.shape):
        raise ValueError(f"{name} must hold one number for each of the {len(orbitals)} sites, got {values.shape}.")
    diagonal = np.diag(np.repeat(np.broadcast_to(values, len(orbitals)), orbitals))
    if form == "singlet" or not diagonal.any():
        return diagonal
    if (orbitals % 2).any():
        raise ValueError(
            f"{name} pairs spin up with down, but a site has an odd number of orbitals. Use form='singlet'."
        )
    return diagonal @ np.kron(np.eye(len(diagonal) // 2), _SPIN_FLIP)


def _from_nambu(
    center: np.ndarray, orbitals: np.ndarray, cells: list[_Cells], charge: Any, particle_hole: Any, form: Form | None
) -> tuple[np.ndarray, np.ndarray, list[Lead], Form]:
    charge = checks.hermitian("charge", charge)
    if any((counts != len(charge)).any() for counts in (orbitals, *(one.orbitals for one in cells))):
        raise ValueError(f"charge acts on {len(charge)} orbitals, and every site must have as many. Check norbs.")
    least = np.inf
    for found, electrons, holes in _conventions(charge, particle_hole, form):
        sign = -1 if found == "singlet" else 1
        blocks = [center, *(block for one in cells for block in one[:3])]
        normal, anomalous, defects = zip(*(_split(block, electrons, holes, sign) for block in blocks))
        if max(defects) < 1e-10 * max(np.abs(block).max() for block in blocks):
            leads = [
                Lead(
                    normal[k],
                    normal[k + 1],
                    anomalous[k],
                    normal[k + 2],
                    hopping_gap=anomalous[k + 1],
                    coupling_gap=anomalous[k + 2],
                )
                for k in range(1, len(blocks), 3)
            ]
            return normal[0], anomalous[0], leads, found
        least = min(least, max(defects))
    raise ValueError(
        f"system breaks particle-hole symmetry, by {least:.3g}. Its hole block must be -conj(K), with the opposite "
        "Peierls phases. If the basis is unusual, give particle_hole, or form='singlet' for (c↑, c†↓) of several "
        "orbitals."
    )


def _conventions(
    charge: np.ndarray, particle_hole: Any, form: Form | None
) -> Iterator[tuple[Form, np.ndarray, np.ndarray]]:
    """Each form that the system may have, with a site's electron states and their holes as columns."""
    values, vectors = np.linalg.eigh(charge)
    if not np.allclose(np.abs(values), 1) or abs(values.sum()) > 0.5:
        raise ValueError(f"charge must have the eigenvalues +1 and -1 equally often, got {values.round(6).tolist()}.")
    if not (charge - np.diag(np.diag(charge))).any():
        values, vectors = np.diag(charge).real, np.eye(len(charge))
    elif particle_hole is None:
        raise ValueError("charge is not diagonal, so the basis cannot be guessed. Give particle_hole too.")
    electrons, holes, count = vectors[:, values > 0], vectors[:, values < 0], len(charge) // 2
    if particle_hole is not None:
        unitary = checks.square("particle_hole", particle_hole, len(charge))
        square, holes = unitary @ unitary.conj(), unitary @ electrons.conj()
        implied: Form = "singlet" if square[0, 0].real < 0 else "general"
        is_valid = np.allclose(square, np.sign(square[0, 0].real) * np.eye(len(charge))) and np.allclose(
            charge @ holes, -holes
        )
        if not is_valid or not np.allclose(scipy.linalg.svdvals(unitary), 1) or form not in (None, implied):
            raise ValueError(
                "particle_hole must be unitary, flip the charge, and square to -1 (singlet) or 1 (general)."
            )
        yield implied, electrons, holes
        return
    # With an even number of orbitals, mistaking spins for singlet orbitals would count every particle twice.
    if form == "singlet" or (form is None and count % 2):
        yield "singlet", electrons, holes
    if form != "singlet":
        yield "general", electrons, holes
        if not count % 2:
            yield "general", electrons, holes @ np.kron(np.eye(count // 2), _SPIN_FLIP)


def _split(
    block: np.ndarray, electrons: np.ndarray, holes: np.ndarray, sign: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """K and Δ of a Nambu block, and by how much its hole rows differ from what those imply."""
    rows, columns = ([np.kron(np.eye(size // len(one)), one) for one in (electrons, holes)] for size in block.shape)
    (normal, anomalous), (mirrored, hole) = ([left.conj().T @ block @ right for right in columns] for left in rows)
    return normal, anomalous, max(np.abs(hole + normal.conj()).max(), np.abs(mirrored + sign * anomalous.conj()).max())
