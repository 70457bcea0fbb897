"""Results and steady states on disk. docs/results.md describes the formats."""

import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy

from jaxbdg._util import archive
from jaxbdg._util.machine import COMPLEX, host_memory
from jaxbdg._util.sparse import is_sparse, nonzeros, to_dense
from jaxbdg.results.contents import SHARES, Contents, Curves, SteadyContents
from jaxbdg.system.junction import Junction, PointContact
from jaxbdg.system.leads import Lead, WideBandLead
from jaxbdg.system.observables import Observables, assembled, computed, only_observed

# Version 4 has no voltages, 3 no `observe` and no sparse center, 2 no Dynes broadening, and 1 no electrodes and no
# leads' own filling.
VERSION = 5
STEADY_VERSION = 1
_PLAIN = ("density", "pairing", "bond_currents")
_NAMED = ("current", "operators")
_OF_JUNCTION = ("mu", "temperature", "form", "electrodes")
_OF_CENTER = ("junction.hamiltonian", "junction.pairing")
_LEAD_BLOCKS = ("onsite", "hopping", "gap", "coupling", "hopping_gap", "coupling_gap")


def write_result(path: str | os.PathLike[str], contents: Contents, junction: Junction) -> None:
    """Writes the newest format of a result."""
    arrays = {"times": contents.times, "error": contents.error}
    header, stored = _taken_apart(contents.shares, junction, contents.settings)
    header |= {"is_observed": contents.bound is None, "sparse": {}, "voltage": list(contents.voltage)}
    arrays |= {f"voltage.{k}": values for k, values in enumerate(contents.voltage.values())}
    for name in _OF_CENTER:
        if is_sparse(matrix := stored[name]):
            header["sparse"][name] = junction.sites
            stored |= dict(zip(_sparse_names(name), nonzeros(matrix)))
            del stored[name]
    archive.write(archive.check_destination("path", path), "result", VERSION, header, jax.device_get(arrays | stored))


def write_steady_state(path: Path, contents: SteadyContents, junction: Junction | None) -> None:
    """Writes the newest format of a steady state."""
    arrays, shares = {"error": contents.error, "period": contents.period}, {"means": contents.means}
    if curves := contents.curves:
        arrays |= {"frequencies": curves.frequencies, "carrier": curves.carrier}
        shares |= {"cosines": curves.cosines, "sines": curves.sines}
    header, stored = _taken_apart(shares, junction, contents.settings)
    stored = {name: to_dense(array) for name, array in stored.items()}
    archive.write(path, "steady state", STEADY_VERSION, header, jax.device_get(arrays | stored))


def _sparse_names(name: str) -> list[str]:
    """The arrays that stand for the sparse matrix of this name."""
    return [f"{name}.{part}" for part in ("rows", "columns", "values")]


def _taken_apart(
    shares: dict[str, Observables], junction: Junction | None, settings: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays. Users' names go into the header only, and arrays are numbered after them."""
    arrays: dict[str, Any] = {}
    first = next(iter(shares.values()))
    for label, share in shares.items():
        arrays |= {
            f"{label}.{kind}": array for kind, array in computed(share).items() if kind in (*_PLAIN, "occupations")
        }
        for kind in _NAMED:
            arrays |= {f"{label}.{kind}.{k}": getattr(share, kind)[name] for k, name in enumerate(getattr(first, kind))}
    header: dict[str, Any] = {"junction": None, "settings": settings, "pairs": first.pairs, "bonds": first.bonds}
    header |= {kind: list(getattr(first, kind)) for kind in _NAMED}
    if junction is None:
        return header, arrays
    leads: list[dict[str, Any]] = []
    arrays |= {"junction.hamiltonian": junction.hamiltonian, "junction.pairing": junction.pairing}
    for k, (name, lead) in enumerate(junction.leads.items()):
        common = {"name": name, "mu": lead.mu, "temperature": lead.temperature, "dynes": lead.dynes}
        if isinstance(lead, Lead):
            leads.append(common | {"kind": "periodic"})
            arrays |= {f"lead.{k}.{block}": getattr(lead, block) for block in _LEAD_BLOCKS}
        else:
            gap = [lead.gap.real, lead.gap.imag]
            leads.append(common | {"kind": "wide band", "gamma": lead.gamma, "gap": gap, "site": lead.site})
    header["junction"] = {"leads": leads} | {name: getattr(junction, name) for name in _OF_JUNCTION}
    header["junction"] |= {"is_point_contact": True} if isinstance(junction, PointContact) else {}
    return header, arrays


def read(path: str | os.PathLike[str]) -> tuple[Contents | SteadyContents, Junction | None]:
    """Reads any version of either format. The sizes of all arrays are checked before any of them is read."""
    with archive.opened(archive.expanded(path), {"result": VERSION, "steady state": STEADY_VERSION}) as stored:
        header, is_result = stored.header, stored.kind == "result"
        with stored.checking():
            sizes = (_result_sizes if is_result else _steady_sizes)(header, stored.shapes)
            for name, size in sizes.items():
                if math.prod(stored.shapes[name]) != size:
                    raise ValueError(f"{name!r} has the shape {stored.shapes[name]}, and should have {size} elements")
        arrays = stored.read(sizes)
        with stored.checking():
            labels = [label for label in (*SHARES, "means", "cosines", "sines") if f"{label}.density" in arrays]
            first, *others = (_observables(label, header, arrays) for label in labels or ["total"])
            settings = dict(header["settings"])
            for name, sites in header.get("sparse", {}).items():
                rows, columns, values = (arrays[part] for part in _sparse_names(name))
                arrays[name] = scipy.sparse.coo_array((values, (rows, columns)), (sites, sites))
            junction = _junction(header["junction"], arrays) if is_result or header["junction"] else None
            if is_result:
                bound, continuum = others or (None, None)
                voltage = {name: arrays[f"voltage.{k}"] for k, name in enumerate(header.get("voltage", ()))}
                return Contents(arrays["times"], arrays["error"], first, bound, continuum, settings, voltage), junction
            curves = Curves(arrays["frequencies"], arrays["carrier"], *others) if others else None
            return SteadyContents(arrays["error"], arrays["period"], first, curves, settings), junction


def _result_sizes(header: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> dict[str, int]:
    """The arrays that the header of a result calls for, with the number of elements of each."""
    times = math.prod(shapes["times"])
    labels = SHARES[:1] if header.get("is_observed") else SHARES
    in_time = "times", "error", *(f"voltage.{k}" for k in range(len(header.get("voltage", ()))))
    return dict.fromkeys(in_time, times) | _sizes(header, shapes, dict.fromkeys(labels, times))


def _steady_sizes(header: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> dict[str, int]:
    """The same for a steady state."""
    states = math.prod(shapes["error"])
    sizes, rows = {"error": states, "period": states}, {"means": states}
    if "frequencies" in shapes:
        sizes |= {"frequencies": math.prod(shapes["frequencies"]), "carrier": 1}
        rows |= dict.fromkeys(("cosines", "sines"), sizes["frequencies"])
    return sizes | _sizes(header, shapes, rows)


def _sizes(header: dict[str, Any], shapes: dict[str, tuple[int, ...]], rows: dict[str, int]) -> dict[str, int]:
    """Those of the junction, and of the observables under each label, which have so many `rows`."""
    first, junction, sparse = next(iter(rows)), header["junction"], header.get("sparse", {})
    if junction:
        sites = sparse.get(_OF_CENTER[0]) or math.isqrt(math.prod(shapes[_OF_CENTER[0]]))
    else:
        sites = math.prod(shapes[f"{first}.density"][-1:])
    if COMPLEX * sites > host_memory() or any(size != sites for size in sparse.values()):
        raise ValueError(f"its junction claims {sites} sites")
    widths = {"density": sites, "pairing": len(header["pairs"]), "bond_currents": len(header["bonds"])}
    widths = {} if header.get("is_observed") else widths
    widths |= {f"current.{k}": 1 for k in range(len(header["current"]))}
    free = [f"operators.{k}" for k in range(len(header["operators"]))]
    free += ["occupations"] if f"{first}.occupations" in shapes else []
    widths |= {name: math.prod(shapes[f"{first}.{name}"]) // max(rows[first], 1) for name in free}
    sizes = {f"{label}.{name}": count * width for label, count in rows.items() for name, width in widths.items()}
    if junction:
        for name in _OF_CENTER:
            parts = _sparse_names(name)
            sizes |= dict.fromkeys(parts, math.prod(shapes[parts[0]])) if name in sparse else {name: sites**2}
        for k, lead in enumerate(junction["leads"]):
            if lead["kind"] == "periodic":
                cell = math.isqrt(math.prod(shapes[f"lead.{k}.onsite"]))
                sizes |= {
                    f"lead.{k}.{block}": cell * (sites if "coupling" in block else cell) for block in _LEAD_BLOCKS
                }
    return sizes


def _observables(label: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Observables:
    """One share of a file."""
    named = {kind: {name: arrays[f"{label}.{kind}.{k}"] for k, name in enumerate(header[kind])} for kind in _NAMED}
    if header.get("is_observed"):
        return assembled(Observables, **only_observed(**named))
    fields: dict[str, Any] = {kind: arrays[f"{label}.{kind}"] for kind in _PLAIN}
    fields |= {kind: tuple(map(tuple, header[kind])) for kind in ("pairs", "bonds")}
    return assembled(Observables, **fields, **named, occupations=arrays.get(f"{label}.occupations"))


def _junction(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Junction:
    """The junction of a file. What an older version lacks takes its default."""
    leads: dict[str, Lead | WideBandLead] = {}
    for k, lead in enumerate(header["leads"]):
        common: dict[str, Any] = {name: lead[name] for name in ("mu", "temperature", "dynes") if name in lead}
        if lead["kind"] == "periodic":
            blocks: dict[str, Any] = {block: arrays[f"lead.{k}.{block}"] for block in _LEAD_BLOCKS}
            leads[lead["name"]] = Lead(**blocks, **common)
        else:
            leads[lead["name"]] = WideBandLead(lead["gamma"], complex(*lead["gap"]), lead["site"], **common)
    scalars: dict[str, Any] = {name: ({"electrodes": {}} | header)[name] for name in _OF_JUNCTION}
    kind = PointContact if header.get("is_point_contact") else Junction
    return kind(arrays["junction.hamiltonian"], leads, pairing=arrays["junction.pairing"], **scalars)
