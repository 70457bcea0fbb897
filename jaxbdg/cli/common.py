"""What the commands share: the junction that their flags describe, and the files that they write."""

import argparse
import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from jaxbdg import models
from jaxbdg._util import archive
from jaxbdg.system.junction import Junction

OF_CHAIN = ("sites", "level", "hopping", "lead_hopping")  # flags that a point contact does not have
_EITHER = ("gamma", "gap", "phase", "temperature", "dynes")


def model_arguments(flags: argparse.Namespace) -> dict[str, Any]:
    """The flags that describe the junction as arguments of a model, without those that were left out."""
    given = {name: getattr(flags, name) for name in (*OF_CHAIN, *_EITHER) if getattr(flags, name) is not None}
    return {name: value[0] if np.shape(value) == (1,) else value for name, value in given.items()}


def chain(flags: argparse.Namespace) -> Junction:
    """The dot or chain that the flags describe."""
    given = model_arguments(flags)
    return models.chain(given.pop("sites", 1), **given)


def destinations(flags: argparse.Namespace) -> tuple[Path | None, Path | None]:
    """The paths of --out and --plot, checked before any work."""
    given = ("--out", flags.out), ("--plot", flags.plot)
    out, picture = (path and archive.check_destination(name, path) for name, path in given)
    if picture and picture.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot: {picture.name} names no picture format. End it in .png, .pdf or .svg.")
    if picture:
        _check_drawing(picture)
    if picture and out and picture.resolve() == out.resolve():
        raise ValueError("--plot and --out name the same file. Give each its own.")
    return out, picture


def _check_drawing(picture: Path) -> None:
    """Draws a trial, because some formats need other programs, as .pgf needs TeX."""
    trial = Figure(figsize=(1, 1))
    trial.suptitle("t")
    try:
        trial.savefig(io.BytesIO(), format=picture.suffix[1:].lower())
    except Exception as error:  # each backend of Matplotlib has errors of its own
        raise ValueError(
            f"--plot: {picture.name} cannot be drawn here ({error!s:.200}). End it in .png, .pdf or .svg."
        ) from error


def table(columns: Mapping[str, Any]) -> str:
    """CSV with a header line. All its text is ours, and all else is numbers."""
    text = io.StringIO()
    rows = np.column_stack([np.asarray(column, float) for column in columns.values()]).tolist()
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    return text.getvalue()


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Writes that CSV to a file, which is replaced in one step."""
    with archive.replacing(path) as file:
        file.write(table(columns).encode())


def print_device() -> None:
    """Tells on which device JAX will run."""
    device = jax.devices()[0]
    print(f"device: {device.platform} ({device.device_kind})", flush=True)
