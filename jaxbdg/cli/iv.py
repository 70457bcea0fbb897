"""`jaxbdg iv`."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxbdg as jb
from jaxbdg.cli import common
from jaxbdg.system import checks
from jaxbdg.system.nambu import energy_scale

_REACH = 2.5  # gaps, which is beyond the last step of the subgap structure


def add_flags(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("--transmission", type=float, help="of an ideal point contact, in place of the dot or chain")
    common.add_junction(parser)
    flag("--bias-min", type=float, help="first bias on the left lead (one spacing above 0)")
    flag("--bias-max", type=float, help=f"last bias ({_REACH} gaps)")
    flag("--points", type=int, default=100, help="number of biases (100)")
    flag("--microwave", type=float, nargs=2, metavar=("AMPLITUDE", "FREQUENCY"), help="a sine on top of the bias")
    flag("--tolerance", type=float, default=1e-3, help="largest error of a current, in gaps (0.001)")
    flag("--plot", type=Path, metavar="FILE", help="draw I and dI/dV")
    flag("--out", type=Path, metavar="FILE.csv", help="write the table there, and do not print it")


def main(flags: argparse.Namespace) -> None:
    junction, points = _junction(flags), checks.count("--points", flags.points, at_least=2)
    last = checks.number("--bias-max", _REACH * energy_scale(junction) if flags.bias_max is None else flags.bias_max)
    first = checks.number("--bias-min", last / points if flags.bias_min is None else flags.bias_min)
    microwave = {"L": jb.pulses.Sine(*flags.microwave)} if flags.microwave else None
    out, picture = common.destinations(flags)
    if out and out.suffix.lower() != ".csv":
        raise ValueError(f"--out: {out.name} names no table. End it in .csv.")
    curve = jb.analysis.iv_curve(junction, np.linspace(first, last, points), tolerance=flags.tolerance, bias=microwave)
    columns = {"bias": curve.bias, "current": curve.current, "error": curve.drift}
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
    if flags.transmission is None:
        return common.chain(flags)
    given = common.model_arguments(flags)
    for name in common.OF_CHAIN:
        if name in given:
            raise ValueError(f"--{name.replace('_', '-')} describes a dot or chain. Leave out it or --transmission.")
    return jb.models.point_contact(flags.transmission, **given)
