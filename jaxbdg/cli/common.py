"""What the commands share: the flags of a junction, and the files that they write."""

import argparse
import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase

from jaxbdg import archive, models
from jaxbdg.system.junction import Junction

OF_CHAIN = ("sites", "level", "hopping", "lead_hopping")  # flags that a point contact does not have
_OF_PI = re.compile(r"([+-]?)(?:([\d.]+)\*?)?(?:pi|π)(?:/([\d.]+))?")
_EITHER = ("gamma", "gap", "phase", "temperature", "dynes")


def angle(text: str) -> float:
    """A number, or a multiple or fraction of pi."""
    found = _OF_PI.fullmatch(text.strip())
    if not found:
        return float(text)
    sign, factor, divisor = found.groups()
    if not float(divisor or 1):
        raise ValueError(text)
    return float(sign + (factor or "1")) * np.pi / float(divisor or 1)


def add_junction(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("--sites", type=int, help="length of the chain (1, a dot)")
    flag("--level", type=float, help="on-site energy (0)")
    flag("--hopping", type=float, help="hopping along the chain (1)")
    flag("--gamma", type=float, nargs="+", help="tunnelling rate: one value, or left and right (1)")
    flag("--gap", type=float, nargs="+", default=[1.0], help="gap: one value, or left and right; 0 is normal (1)")
    flag("--phase", type=angle, default=0.0, help="phase of the left gap, in radians or as in -2pi/3 (0)")
    flag("--lead-hopping", type=float, help="hopping in the leads (the wide-band limit)")
    flag("--temperature", type=float, default=0.0, help="temperature, as an energy (0)")
    flag("--dynes", type=float, default=0.0, help="Dynes broadening of the leads (0)")


def model_arguments(flags: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, or that every model has."""
    given = {name: getattr(flags, name) for name in (*OF_CHAIN, *_EITHER) if getattr(flags, name) is not None}
    return {name: value[0] if np.shape(value) == (1,) else value for name, value in given.items()}


def chain(flags: argparse.Namespace) -> Junction:
    given = model_arguments(flags)
    return models.chain(given.pop("sites", 1), **given)


def destinations(flags: argparse.Namespace) -> tuple[Path | None, Path | None]:
    """Of --out and --plot, checked before any work."""
    given = ("--out", flags.out), ("--plot", flags.plot)
    out, picture = (path and archive.check_destination(name, path) for name, path in given)
    if picture and picture.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot: {picture.name} names no picture format. End it in .png, .pdf or .svg.")
    if picture and out and picture.resolve() == out.resolve():
        raise ValueError("--plot and --out name the same file. Give each its own.")
    return out, picture


def table(columns: Mapping[str, Any]) -> str:
    """CSV with a header line. All its text is ours, and all else is numbers."""
    text = io.StringIO()
    rows = np.column_stack([np.asarray(one, float) for one in columns.values()]).tolist()
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    return text.getvalue()


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    with archive.replacing(path) as file:
        file.write(table(columns).encode())


def print_device() -> None:
    device = jax.devices()[0]
    print(f"device: {device.platform} ({device.device_kind})", flush=True)
