"""Results on disk. docs/results.md describes the format."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbdg import archive
from jaxbdg.arrays import is_traced
from jaxbdg.result import Observables, Record, Result
from jaxbdg.system.junction import Junction
from jaxbdg.system.leads import Lead, WideBandLead

VERSION = 1
_PARTS = ("total", "bound", "continuum")
_PLAIN = ("density", "pairing", "bond_currents")
_NAMED = ("current", "operators")
_LEAD_BLOCKS = ("onsite", "hopping", "gap", "coupling", "hopping_gap", "coupling_gap")


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Users' names go into the header only, and arrays are numbered after them."""
    if is_traced(result):
        raise TypeError("A result cannot be saved under jit, grad or vmap. Return it, and save it outside.")
    junction = result.junction
    leads: list[dict[str, Any]] = []
    arrays = {"times": result.times, "error": result.error}
    for label, part in zip(_PARTS, (result, result.bound, result.continuum)):
        arrays |= {f"{label}.{kind}": getattr(part, kind) for kind in _PLAIN}
        arrays |= {} if part.occupations is None else {f"{label}.occupations": part.occupations}
        for kind in _NAMED:
            arrays |= {f"{label}.{kind}.{k}": getattr(part, kind)[name] for k, name in enumerate(getattr(result, kind))}
    stored: dict[str, Any] = {
        **arrays,
        "junction.hamiltonian": junction.hamiltonian,
        "junction.pairing": junction.pairing,
    }
    for k, (name, lead) in enumerate(junction.leads.items()):
        if isinstance(lead, Lead):
            leads.append({"name": name, "kind": "periodic"})
            stored |= {f"lead.{k}.{block}": getattr(lead, block) for block in _LEAD_BLOCKS}
        else:
            gap = [lead.gap.real, lead.gap.imag]
            leads.append({"name": name, "kind": "wide band", "gamma": lead.gamma, "gap": gap, "site": lead.site})
    header = {
        "junction": {"leads": leads, "mu": junction.mu, "temperature": junction.temperature, "form": junction.form},
        "settings": result.settings,
        "pairs": result.pairs,
        "bonds": result.bonds,
        **{kind: list(getattr(result, kind)) for kind in _NAMED},
    }
    archive.write(archive.check_destination("path", path), "result", VERSION, header, jax.device_get(stored))


def load(path: str | os.PathLike[str]) -> Result:
    """Read what `Result.save` or `jaxbdg run --out` wrote, in this release or an earlier one."""
    header, arrays = archive.read(Path(path).expanduser(), "result", VERSION)
    try:
        total, bound, continuum = (_observables(label, header, arrays) for label in _PARTS)
        rest: dict[str, Any] = {
            "times": arrays["times"],
            "error": arrays["error"],
        }
        record = Record(_junction(header["junction"], arrays), header["settings"])
    except (KeyError, TypeError, ValueError) as error:
        raise archive.DamagedFile(f"{path} is damaged ({error!r}). Restore it from a copy, or run again.") from error
    result = Result(**total, **rest, bound=Observables(**bound), continuum=Observables(**continuum), record=record)
    return jax.device_put(result)


def _observables(label: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    return {
        **{kind: arrays[f"{label}.{kind}"] for kind in _PLAIN},
        **{kind: {name: arrays[f"{label}.{kind}.{k}"] for k, name in enumerate(header[kind])} for kind in _NAMED},
        "occupations": arrays.get(f"{label}.occupations"),
        **{kind: tuple(map(tuple, header[kind])) for kind in ("pairs", "bonds")},
    }


def _junction(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Junction:
    leads: dict[str, Lead | WideBandLead] = {}
    for k, lead in enumerate(header["leads"]):
        if lead["kind"] == "periodic":
            leads[lead["name"]] = Lead(**{block: arrays[f"lead.{k}.{block}"] for block in _LEAD_BLOCKS})
        else:
            leads[lead["name"]] = WideBandLead(lead["gamma"], complex(*lead["gap"]), lead["site"])
    scalars = {name: header[name] for name in ("mu", "temperature", "form")}
    return Junction(arrays["junction.hamiltonian"], leads, pairing=arrays["junction.pairing"], **scalars)
