"""A result as an xarray dataset."""

import contextlib
import json
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbdg.results.result import Result

if TYPE_CHECKING:
    import xarray

_ILLEGAL = re.compile(r"[^ -~]|/| $")  # in a name, for at least one of xarray's netCDF engines
_LONGEST = 200  # characters: netCDF allows 256, and suffixes may follow


def to_xarray(result: Result, split_complex: bool) -> "xarray.Dataset":
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray. Install it with `pip install xarray`.") from error
    batch = tuple(f"batch_{k}" for k in range(result.error.ndim - 1))  # the axes that vmap added
    times = np.asarray(result.times).reshape(-1, result.error.shape[-1])[0]
    parts, sites = (result, result.bound, result.continuum), result.density.shape[-1]
    is_on_site = result.pairs == tuple((i, i) for i in range(sites))
    attributes, leads = {"settings": json.dumps(result.settings)}, list(result.current)
    with contextlib.suppress(ValueError):  # a sweep over junctions has no one junction
        attributes["junction"], leads = repr(result.junction), list(result.junction.leads)

    def variable(values: list[Any], *axes: str) -> tuple[tuple[str, ...], np.ndarray]:
        return ("part", *batch, "time", *axes), np.array(values)

    currents = np.reshape(
        [[part.current[name] for part in parts] for name in leads], (len(leads), 3, *result.error.shape)
    )
    data = {
        "current": variable(list(np.moveaxis(currents, 0, -1)), "lead"),
        "density": variable([part.density for part in parts], "site"),
        "pairing": variable([part.pairing for part in parts], "site" if is_on_site else "pair"),
        "bond_current": variable([part.bond_currents for part in parts], "bond"),
        "error": ((*batch, "time"), np.asarray(result.error)),
    }
    if split_complex:
        axes, pairing = data.pop("pairing")
        data |= {"pairing_real": (axes, pairing.real), "pairing_imag": (axes, pairing.imag)}
    labels = _operator_labels(result, split_complex)
    for name, value in result.operators.items():
        own = [f"{labels[name]}_index"] * (value.ndim - result.error.ndim)
        data[labels[name]] = variable([part.operators[name] for part in parts], *own)
    if result.occupations is not None:
        data["occupations"] = variable([part.occupations for part in parts], "level")
    coordinates: dict[str, Any] = {"part": ["total", "bound", "continuum"], "time": times, "lead": leads}
    coordinates["site"] = np.arange(sites)
    coordinates["bond"] = [f"{i}-{j}" for i, j in result.bonds]
    if not is_on_site:
        coordinates["pair"] = [f"{i}-{j}" for i, j in result.pairs]
    dataset = xarray.Dataset(data, coordinates, attributes)
    for name, label in labels.items():
        dataset[label].attrs["long_name"] = name
    # To netCDF, an axis of length 0 is the one that grows, which must come first and be alone.
    return dataset.drop_dims([axis for axis, size in dataset.sizes.items() if split_complex and not size])


def _operator_labels(result: Result, for_netcdf: bool) -> dict[str, str]:
    """The variable of each operator: "operator_" and its name, with "_" for what netCDF cannot hold.

    A label that would clash with another, or with the axis of a stack, gains a further "_".
    """
    wanted = {name: f"operator_{name}" for name in result.operators}
    legal = {name: _ILLEGAL.sub("_", label)[:_LONGEST] if for_netcdf else label for name, label in wanted.items()}
    labels: dict[str, str] = {}
    taken: set[str] = set()
    for name in sorted(wanted, key=lambda name: legal[name] != wanted[name]):  # legal names keep their labels
        label, suffixes = legal[name], ["", "_index"] if result.operators[name].ndim > result.error.ndim else [""]
        while any(label + suffix in taken for suffix in suffixes):
            label += "_"
        labels[name] = label
        taken.update(label + suffix for suffix in suffixes)
    return labels
