"""A result or a steady state as an xarray dataset."""

import json
import re
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxbdg.results.contents import Contents, SteadyContents
from jaxbdg.system.junction import Junction
from jaxbdg.system.observables import computed

if TYPE_CHECKING:
    import xarray

_ILLEGAL = re.compile(r"[^ -~]|/| $")  # in a name, for at least one of xarray's netCDF engines
_LONGEST = 200  # characters: netCDF allows 256, and suffixes may follow


def to_xarray(contents: Contents, junction: Junction | None, split_complex: bool) -> "xarray.Dataset":
    """The dataset that `Result.to_xarray` describes."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray. Install it with `pip install xarray`.") from error
    batch = tuple(f"batch_{k}" for k in range(contents.error.ndim - 1))  # the axes that vmap added
    times = np.asarray(contents.times).reshape(-1, contents.error.shape[-1])[0]
    total, shares = contents.total, contents.shares.values()
    attributes, leads = {"settings": json.dumps(contents.settings)}, list(total.current)
    if junction is not None:  # a sweep over junctions has no one junction
        attributes["junction"], leads = repr(junction), [name for name in junction.leads if name in total.current]

    def variable(values: list[Any], *axes: str) -> tuple[tuple[str, ...], np.ndarray]:
        return ("part", *batch, "time", *axes), np.array(values)

    currents = np.reshape(
        [[share.current[name] for share in shares] for name in leads], (len(leads), len(shares), *contents.error.shape)
    )
    data = {"current": variable(list(np.moveaxis(currents, 0, -1)), "lead")}
    coordinates: dict[str, Any] = {"part": list(contents.shares), "time": times, "lead": leads}
    if "density" in computed(total):
        sites = total.density.shape[-1]
        is_on_site = total.pairs == tuple((i, i) for i in range(sites))
        data["density"] = variable([share.density for share in shares], "site")
        data["pairing"] = variable([share.pairing for share in shares], "site" if is_on_site else "pair")
        data["bond_current"] = variable([share.bond_currents for share in shares], "bond")
        coordinates |= {"site": np.arange(sites), "bond": [f"{i}-{j}" for i, j in total.bonds]}
        coordinates |= {} if is_on_site else {"pair": [f"{i}-{j}" for i, j in total.pairs]}
    if contents.voltage:
        data["voltage"] = (*batch, "time", "circuit"), np.stack(list(contents.voltage.values()), axis=-1)
        coordinates["circuit"] = list(contents.voltage)
    data["error"] = (*batch, "time"), np.asarray(contents.error)
    if split_complex and "pairing" in data:
        axes, pairing = data.pop("pairing")
        data |= {"pairing_real": (axes, pairing.real), "pairing_imag": (axes, pairing.imag)}
    labels = _operator_labels(contents, split_complex)
    for name, value in total.operators.items():
        index = [f"{labels[name]}_index"] * (value.ndim - contents.error.ndim)
        data[labels[name]] = variable([share.operators[name] for share in shares], *index)
    if "occupations" in computed(total):
        data["occupations"] = variable([share.occupations for share in shares], "level")
    dataset = xarray.Dataset(data, coordinates, attributes)
    for name, label in labels.items():
        dataset[label].attrs["long_name"] = name
    # An empty axis would leave a table no row. To netCDF it is the one that grows, which must come first and be alone.
    return dataset.drop_dims([axis for axis, size in dataset.sizes.items() if not size])


def steady_to_xarray(contents: SteadyContents, junction: Junction | None, split_complex: bool) -> "xarray.Dataset":
    """The dataset that `SteadyState.to_xarray` describes. Its means are labelled as one time of a result is."""
    error = np.asarray(contents.error)[..., None]
    means = jax.tree.map(lambda leaf: np.expand_dims(leaf, error.ndim - 1), contents.means)
    dataset = to_xarray(Contents(0 * error, error, means, means, means, contents.settings), junction, split_complex)
    dataset = dataset.isel(part=0, time=0, drop=True)
    dataset["period"] = dataset["error"].dims, np.asarray(contents.period)
    if contents.curves:
        harmonics = np.array([contents.curves.of_currents[lead] for lead in dataset["lead"].values.tolist()]).T
        parts = (
            {"harmonics_real": harmonics.real, "harmonics_imag": harmonics.imag}
            if split_complex
            else {"harmonics": harmonics}
        )
        dataset = dataset.assign_coords(frequency=np.asarray(contents.curves.frequencies))
        dataset = dataset.assign({name: (("frequency", "lead"), part) for name, part in parts.items() if part.size})
    return dataset


def _operator_labels(contents: Contents, for_netcdf: bool) -> dict[str, str]:
    """The variable of each operator: "operator_" and its name, with "_" for what netCDF cannot hold.

    A label that would clash with another, or with the axis of a stack, gains a further "_".
    """
    total = contents.total
    wanted = {name: f"operator_{name}" for name in total.operators}
    legal = {name: _ILLEGAL.sub("_", label)[:_LONGEST] if for_netcdf else label for name, label in wanted.items()}
    labels: dict[str, str] = {}
    taken: set[str] = set()
    for name in sorted(wanted, key=lambda name: legal[name] != wanted[name]):  # legal names keep their labels
        label, suffixes = legal[name], ["", "_index"] if total.operators[name].ndim > contents.error.ndim else [""]
        while any(label + suffix in taken for suffix in suffixes):
            label += "_"
        labels[name] = label
        taken.update(label + suffix for suffix in suffixes)
    return labels
