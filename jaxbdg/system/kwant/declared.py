"""What a kwant system declares beyond its matrices: the symmetries of its leads, and the momenta of `wraparound`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Num

from jaxbdg._util import checks
from jaxbdg.system.kwant.blocks import Attached, Region, orbital_ranges, read
from jaxbdg.system.kwant.operators import OnSite

_SAME = 1e-10  # of the largest entry


class Declared(NamedTuple):
    """The symmetries of one lead, carried over to all sites of the system. None is one that it does not declare."""

    lead: Attached
    law: OnSite | None  # its `conservation_law`: +1 on the lower half of its blocks, and -1 on the upper half
    particle_hole: OnSite | None


def declarations(system: Any, center: Region, leads: list[Attached], params: Any) -> list[Declared]:
    """What each lead declares. kwant's habit is to put the electrons first, so that a `law` is then the charge."""
    declared, regions = [], [center, *(lead.cell for lead in leads)]
    for lead in leads:
        try:
            symmetry = system.leads[lead.number].discrete_symmetry(params=params)
        except Exception as error:  # kwant wraps whatever a user's function raises in a class of its own
            checks.warn(f"system: the symmetries of lead {lead.number} are ignored ({error!s:.200}).", UserWarning)
            continue
        blocks, law = symmetry.projectors or [], None
        if blocks and len(blocks) % 2 == 0:
            law = sum(
                (1 if 2 * k < len(blocks) else -1) * projector @ projector.conj().T
                for k, projector in enumerate(blocks)
            )
        declared.append(
            Declared(lead, *(_on_all_sites(operator, lead.cell, regions) for operator in (law, symmetry.particle_hole)))
        )
    return declared


def _on_all_sites(matrix: Any, cell: Region, regions: list[Region]) -> OnSite | None:
    """An operator on a lead's cell, for each site by its family or else by its size. None if that is not enough."""
    if matrix is None:
        return None
    matrix = scipy.sparse.csr_array(matrix)
    known: dict[Any, np.ndarray] = {}
    for site, orbitals in zip(cell.sites, orbital_ranges(cell.orbitals)):
        block = matrix[orbitals.start : orbitals.stop, orbitals.start : orbitals.stop].toarray()
        known.setdefault(len(orbitals), block)
        if not np.allclose(known.setdefault(site.family, block), block):
            return None
    if not all(size in known for region in regions for size in region.orbitals.tolist()):
        return None
    return lambda site, orbitals: known.get(site.family, known[orbitals])


def declared_charge(declared: list[Declared], is_normal: bool, may_be_normal: bool) -> OnSite | None:
    """The charge of a system whose leads declare `particle_hole`, where the user has given none. None is a normal one.

    Args:
        declared: what the leads declare.
        is_normal: whether the user has said so, by giving its gaps.
        may_be_normal: whether the other arguments allow it. Some normal systems have such a symmetry too.
    """
    mirrors = [lead for lead in declared if lead.particle_hole and not (lead.lead.cell.orbitals % 2).any()]
    if not mirrors:
        return None
    laws = [lead.law for lead in declared if _is_charge(lead, mirrors[0])]
    if not laws and not may_be_normal and _flips(mirrors[0], _tau_z):
        laws = [_tau_z]
    if laws and laws[0] and not is_normal:
        return _electrons_first(laws[0], mirrors[0].lead.cell)
    finding = f"lead {mirrors[0].lead.number} declares particle_hole, so its orbitals seem to be electrons and holes"
    if not may_be_normal:
        raise ValueError(f"charge is needed: {finding}. Give charge, with +1 for electrons and -1 for holes.")
    if laws or not is_normal:
        remedy = "Give charge in place of gaps and pairing." if laws else "Give charge or, if that is right, gaps=0."
        checks.warn(f"charge: {finding}, but all of them are taken for electrons. {remedy}", UserWarning)
    return None


def _tau_z(_: Any, orbitals: int) -> Float[np.ndarray, "n n"]:
    """The only charge that a site with two orbitals can have. It is 0 on others, which nothing flips."""
    return np.diag([1.0, -1.0]) if orbitals == 2 else np.zeros((orbitals, orbitals))


def _on_cell(operator: OnSite, cell: Region) -> Num[np.ndarray, "n n"]:
    """The block-diagonal matrix of an on-site operator on a whole cell."""
    return scipy.linalg.block_diag(*map(operator, cell.sites, cell.orbitals.tolist()))


def _flips(mirror: Declared, charge: OnSite) -> bool:
    """Whether U conj(Q) U† = -Q, for the U that this lead declares and a charge Q with the eigenvalues ±1."""
    assert mirror.particle_hole is not None
    unitary, matrix = (_on_cell(operator, mirror.lead.cell) for operator in (mirror.particle_hole, charge))
    return np.allclose(matrix @ unitary @ matrix.conj() @ unitary.conj().T, -np.eye(len(matrix)))


def _is_charge(declared: Declared, mirror: Declared) -> bool:
    """Whether a lead's conservation law is the charge.

    Particle-hole symmetry flips a conserved spin too. But only the charge tells the signs of the hoppings apart.
    """
    if declared.law is None or not _flips(mirror, declared.law):
        return False
    cell, hopping = declared.lead.cell, declared.lead.hopping
    follows_hopping = abs(np.trace(_on_cell(declared.law, cell) @ hopping).real) > _SAME * np.abs(hopping).max()
    return bool(follows_hopping or (cell.orbitals == 2).all())


def _electrons_first(law: OnSite, cell: Region) -> OnSite:
    """The law with the sign that makes the first orbital an electron, as it is in all usual bases."""
    sign = -1 if _on_cell(law, cell)[0, 0].real < 0 else 1
    return lambda site, orbitals: sign * law(site, orbitals)


def check_charge(charge: OnSite, declared: list[Declared]) -> None:
    """Warns if the given charge is a lead's `conservation_law`, which by habit is its opposite."""
    for lead, law, _ in declared:
        if law is None or not np.allclose(matrix := _on_cell(charge, lead.cell), -_on_cell(law, lead.cell)):
            continue
        starts_with_electron = matrix[0, 0].real > 0 and lead.cell.orbitals[0] > 1
        if not starts_with_electron:
            checks.warn(
                f"charge is the conservation_law of lead {lead.number}, which usually has -1 for electrons. charge "
                "needs +1 for them, or electrons and holes change places. Flip the sign of charge or, if it is right, "
                "that of conservation_law.",
                UserWarning,
            )
            return


def unpaired_momenta(system: Any, params: Mapping[str, Any] | None) -> str:
    """The momenta k of `wraparound`, as "k_y = 2", if the system at -k is another one. Otherwise nothing.

    Pairing joins k with -k, and a junction takes its holes from its own electrons.
    """
    names = {name for region in (system, *system.leads) for name in getattr(region, "_momentum_names", ())}
    momenta = {name: value for name, value in (params or {}).items() if name in names and value}
    if not momenta:
        return ""
    given = dict(params or {})
    both = [_matrices(system, given | {name: way * k for name, k in momenta.items()}) for way in (1, -1)]
    largest = max(abs(matrix).max() for matrix in both[0])
    if all(abs(here - there).max() <= _SAME * largest for here, there in zip(*both)):
        return ""
    return ", ".join(f"{name} = {value:g}" for name, value in momenta.items())


def _matrices(system: Any, params: Mapping[str, Any]) -> list[Any]:
    """All blocks of a system at these parameters."""
    center, leads = read(system, params)
    return [center.matrix, *(block for lead in leads for block in (lead.cell.matrix, lead.hopping))]
