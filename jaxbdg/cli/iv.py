"""`jaxbdg iv`: the I-V curve of a point contact, a dot or a chain."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import jaxbdg as jb
from jaxbdg._flags import REACH
from jaxbdg._util import checks
from jaxbdg.cli import common
from jaxbdg.system.nambu import energy_scale


def main(flags: argparse.Namespace) -> None:
    """Computes the I-V curve that the flags describe, and writes its table and its picture."""
    junction, points = _junction(flags), checks.count("--points", flags.points, at_least=2)
    last = checks.number("--bias-max", REACH * energy_scale(junction) if flags.bias_max is None else flags.bias_max)
    first = checks.number("--bias-min", last / points if flags.bias_min is None else flags.bias_min)
    microwave = {"L": jb.pulses.Sine(*flags.microwave)} if flags.microwave else None
    out, picture = common.destinations(flags)
    if out and out.suffix.lower() != ".csv":
        raise ValueError(f"--out: {out.name} names no table. End it in .csv.")
    curve = jb.analysis.iv_curve(junction, np.linspace(first, last, points), tolerance=flags.tolerance, bias=microwave)
    columns = {"bias": curve.bias, "current": curve.current, "error": curve.drift}
    columns |= {"conductance": curve.conductance} if flags.conductance else {}
    if out:
        common.write_table(out, columns)
        print(f"wrote {out}")
    else:
        print(common.table(columns), end="")
    if picture:
        figure = Figure(figsize=(7, 6), layout="constrained")
        curve.plot(axes=figure.subplots(2, sharex=True))
        figure.savefig(picture, dpi=130)
        if out:  # or it would spoil the table
            print(f"wrote {picture}")


def _junction(flags: argparse.Namespace) -> jb.Junction:
    """A point contact if there is a --transmission, and otherwise a dot or chain."""
    if flags.transmission is None:
        return common.chain(flags)
    given = common.model_arguments(flags)
    for name in common.OF_CHAIN:
        if name in given:
            raise ValueError(f"--{name.replace('_', '-')} describes a dot or chain. Leave out it or --transmission.")
    return jb.models.point_contact(flags.transmission, **given)
