"""Results on disk. docs/results.md describes the format."""

import math
import os
from typing import Any

import jax
import numpy as np

from jaxbdg._util import archive
from jaxbdg.results.contents import Contents
from jaxbdg.system.junction import Junction
from jaxbdg.system.leads import Lead, WideBandLead
from jaxbdg.system.observables import Observables

VERSION = 3  # version 2 has no Dynes broadening, and version 1 also lacks electrodes and the leads' own filling
_SHARES = ("total", "bound", "continuum")
_PLAIN = ("density", "pairing", "bond_currents")
_NAMED = ("current", "operators")
_OF_JUNCTION = ("mu", "temperature", "form", "electrodes")
_LEAD_BLOCKS = ("onsite", "hopping", "gap", "coupling", "hopping_gap", "coupling_gap")


def write_result(path: str | os.PathLike[str], contents: Contents, junction: Junction) -> None:
    """Writes the newest format. Users' names go into the header only, and arrays are numbered after them."""
    leads: list[dict[str, Any]] = []
    arrays, total = {"times": contents.times, "error": contents.error}, contents.total
    for label, share in contents.shares.items():
        arrays |= {f"{label}.{kind}": getattr(share, kind) for kind in _PLAIN}
        arrays |= {} if share.occupations is None else {f"{label}.occupations": share.occupations}
        for kind in _NAMED:
            arrays |= {f"{label}.{kind}.{k}": getattr(share, kind)[name] for k, name in enumerate(getattr(total, kind))}
    stored: dict[str, Any] = {
        **arrays,
        "junction.hamiltonian": junction.hamiltonian,
        "junction.pairing": junction.pairing,
    }
    for k, (name, lead) in enumerate(junction.leads.items()):
        common = {"name": name, "mu": lead.mu, "temperature": lead.temperature, "dynes": lead.dynes}
        if isinstance(lead, Lead):
            leads.append(common | {"kind": "periodic"})
            stored |= {f"lead.{k}.{block}": getattr(lead, block) for block in _LEAD_BLOCKS}
        else:
            gap = [lead.gap.real, lead.gap.imag]
            leads.append(common | {"kind": "wide band", "gamma": lead.gamma, "gap": gap, "site": lead.site})
    header = {
        "junction": {"leads": leads} | {name: getattr(junction, name) for name in _OF_JUNCTION},
        "settings": contents.settings,
        "pairs": total.pairs,
        "bonds": total.bonds,
        **{kind: list(getattr(total, kind)) for kind in _NAMED},
    }
    archive.write(archive.check_destination("path", path), "result", VERSION, header, jax.device_get(stored))


def read_result(path: str | os.PathLike[str]) -> tuple[Contents, Junction]:
    """Reads any version of the format. The sizes of all arrays are checked before any of them is read."""
    with archive.opened(archive.expanded(path), "result", VERSION) as stored:
        header = stored.header
        with stored.checking():
            sizes = _sizes(header, stored.shapes)
            for name, size in sizes.items():
                if math.prod(stored.shapes[name]) != size:
                    raise ValueError(f"{name!r} has the shape {stored.shapes[name]}, and should have {size} elements")
        arrays = stored.read(sizes)
        with stored.checking():
            total, bound, continuum = (Observables(**_observables(label, header, arrays)) for label in _SHARES)
            contents = Contents(arrays["times"], arrays["error"], total, bound, continuum, dict(header["settings"]))
            return contents, _junction(header["junction"], arrays)


def _sizes(header: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> dict[str, int]:
    """The arrays that the header calls for, with the number of elements of each."""
    times, sites = math.prod(shapes["times"]), math.isqrt(math.prod(shapes["junction.hamiltonian"]))
    widths = {"density": sites, "pairing": len(header["pairs"]), "bond_currents": len(header["bonds"])}
    widths |= {f"current.{k}": 1 for k in range(len(header["current"]))}
    free = [f"operators.{k}" for k in range(len(header["operators"]))]
    free += ["occupations"] if "total.occupations" in shapes else []
    widths |= {name: math.prod(shapes[f"total.{name}"]) // max(times, 1) for name in free}
    sizes = {"times": times, "error": times, "junction.hamiltonian": sites**2, "junction.pairing": sites**2}
    sizes |= {f"{label}.{name}": times * width for label in _SHARES for name, width in widths.items()}
    for k, lead in enumerate(header["junction"]["leads"]):
        if lead["kind"] == "periodic":
            cell = math.isqrt(math.prod(shapes[f"lead.{k}.onsite"]))
            sizes |= {f"lead.{k}.{block}": cell * (sites if "coupling" in block else cell) for block in _LEAD_BLOCKS}
    return sizes


def _observables(label: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """The arguments of `Observables` for one share of a file."""
    return {
        **{kind: arrays[f"{label}.{kind}"] for kind in _PLAIN},
        **{kind: {name: arrays[f"{label}.{kind}.{k}"] for k, name in enumerate(header[kind])} for kind in _NAMED},
        "occupations": arrays.get(f"{label}.occupations"),
        **{kind: tuple(map(tuple, header[kind])) for kind in ("pairs", "bonds")},
    }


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
    return Junction(arrays["junction.hamiltonian"], leads, pairing=arrays["junction.pairing"], **scalars)
