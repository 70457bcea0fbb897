"""The flags of the `jaxbdg` command. This module imports nothing slow, so that `--help` answers at once."""

import argparse
import math
import re
import sys
from pathlib import Path

from jaxbdg.version import __version__

DURATION = 50  # of a run by default, in 1 / gap
REACH = 2.5  # of an I-V curve by default, in gaps, which is beyond the last step of the subgap structure
FIGURES = "normal-dot, dc-bias, spectra, switch-off, microwaves, dc-microwaves, chain, chain-photons"
_NEGATIVE = re.compile(r"-(\.?\d|pi|π)")
_OF_PI = re.compile(r"([+-]?)(?:([\d.]+)\*?)?(?:pi|π)(?:/([\d.]+))?")
_UNITS = " Energies are in any one unit, and times in its inverse."


def parser() -> argparse.ArgumentParser:
    """The parser of all commands. It stores the one that was chosen as `command`."""
    whole = argparse.ArgumentParser(prog="jaxbdg", description="Superconducting nanojunctions in real time.")
    whole.add_argument("--version", action="version", version=f"jaxbdg {__version__}")
    commands = whole.add_subparsers(dest="command")
    for name, add_flags, summary in (
        ("run", _add_run, "switch on a bias across a dot or chain"),
        ("iv", _add_iv, "find the I-V curve of a point contact, a dot or a chain"),
        ("paper", _add_paper, "draw the figures of Stefanucci, Perfetto and Cini (2010)"),
    ):
        about = f"{summary[0].upper()}{summary[1:]}." + _UNITS * (name != "paper")
        command = commands.add_parser(name, help=summary, description=about)
        command._negative_number_matcher = _NEGATIVE  # argparse takes -1e-1 for a flag, and offers no other way
        add_flags(command)
    return whole


def answer_before_loading() -> None:
    """If this process is the command, exits on `--help`, `--version` or a bad flag. It does nothing in any other.

    Python imports the package before the command's `main`, and that import must load JAX to turn on double precision.
    So the package calls this first.
    """
    program, *arguments = getattr(sys, "argv", None) or [""]
    started_as = sys.orig_argv[: len(sys.orig_argv) - len(arguments)][-1:]  # argv[0] is "-m" while a module is found
    is_module = program == "-m" and started_as in (["jaxbdg"], ["-mjaxbdg"])
    if is_module or Path(program).name in ("jaxbdg", "jaxbdg.exe"):
        parser().parse_args(arguments)


def angle(text: str) -> float:
    """A number, or a multiple or fraction of pi."""
    match = _OF_PI.fullmatch(text.strip())
    if not match:
        return float(text)
    sign, factor, divisor = match.groups()
    if not float(divisor or 1):
        raise ValueError(text)
    return float(sign + (factor or "1")) * math.pi / float(divisor or 1)


def _add_junction(command: argparse.ArgumentParser) -> None:
    """Adds the flags that describe a dot or chain."""
    flag = command.add_argument
    flag("--sites", type=int, help="length of the chain (1, a dot)")
    flag("--level", type=float, help="on-site energy (0)")
    flag("--hopping", type=float, help="hopping along the chain (1)")
    flag("--gamma", type=float, nargs="+", help="tunnelling rate: one value, or left and right (1)")
    flag("--gap", type=float, nargs="+", default=[1.0], help="gap: one value, or left and right; 0 is normal (1)")
    flag("--phase", type=angle, default=0.0, help="phase of the left gap, in radians or as in -2pi/3 (0)")
    flag("--lead-hopping", type=float, help="hopping in the leads (the wide-band limit)")
    flag("--temperature", type=float, default=0.0, help="temperature, as an energy (0)")
    flag("--dynes", type=float, nargs="+", default=[0.0], help="Dynes broadening: one value, or left and right (0)")


def _add_run(command: argparse.ArgumentParser) -> None:
    _add_junction(command)
    flag = command.add_argument
    flag("--bias", type=float, default=1.0, help="step on the left lead at t = 0 (1)")
    flag("--t-max", type=float, help=f"length of the run ({DURATION} / gap)")
    flag("--tolerance", type=float, default=1e-3, help="largest absolute error (0.001)")
    flag("--method", choices=("auto", "contour", "states"), default="auto", help="see help(jaxbdg.simulate) (auto)")
    flag("--max-rows", type=int, help="lifts the limit on the number of states")
    flag("--max-steps", type=int, help="lifts the limit on the number of time steps")
    flag("--checkpoint", type=Path, metavar="FILE", help="resume from this file if the run was killed")
    flag("--plot", type=Path, metavar="FILE", help="draw the current, the density and the pair amplitude")
    flag("--out", type=Path, metavar="FILE", help="a table (.csv), or the result for jaxbdg.load (.npz)")


def _add_iv(command: argparse.ArgumentParser) -> None:
    flag = command.add_argument
    flag("--transmission", type=float, help="of an ideal point contact, in place of the dot or chain")
    _add_junction(command)
    flag("--bias-min", type=float, help="first bias on the left lead (one spacing above 0)")
    flag("--bias-max", type=float, help=f"last bias ({REACH} gaps)")
    flag("--points", type=int, default=100, help="number of biases (100)")
    flag("--microwave", type=float, nargs=2, metavar=("AMPLITUDE", "FREQUENCY"), help="a sine on top of the bias")
    flag("--tolerance", type=float, default=1e-3, help="largest error of a current, in gaps (0.001)")
    flag("--conductance", action="store_true", help="add dI/dV to the table")
    flag("--plot", type=Path, metavar="FILE", help="draw I and dI/dV")
    flag("--out", type=Path, metavar="FILE.csv", help="write the table there, and do not print it")


def _add_paper(command: argparse.ArgumentParser) -> None:
    flag = command.add_argument
    flag("names", nargs="*", metavar="NAME", help=f"any of {FIGURES} (all)")
    flag("--out", type=Path, default=Path("figures"), metavar="FOLDER", help="where the pictures go (figures)")
