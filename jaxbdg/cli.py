"""The `jaxbdg` command."""

import argparse
import contextlib
import os
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import platformdirs
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

import jaxbdg as jb
from jaxbdg import paper
from jaxbdg.archive import check_destination
from jaxbdg.system import checks


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    flags = parser.parse_args(arguments)
    if flags.command is None:
        parser.print_help()
        return 2
    if arguments is None:  # this process is the command, and not a program that calls it
        _keep_compilations()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)  # type: ignore[assignment]
            (_run if flags.command == "run" else _paper)(flags)
    except (ValueError, TypeError, OSError) as error:
        print(f"jaxbdg {flags.command}: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _keep_compilations() -> None:
    """In the user's cache folder, unless JAX has been given another or that cannot be written to."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with contextlib.suppress(OSError):
            folder = platformdirs.user_cache_path("jaxbdg", appauthor=False)
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxbdg", description="Superconducting nanojunctions in real time.")
    parser.add_argument("--version", action="version", version=f"jaxbdg {jb.__version__}")
    commands = parser.add_subparsers(dest="command")
    about = "Switch on a bias across a dot or chain. Energies are in any one unit, and times in its inverse."
    flag = commands.add_parser("run", help="switch on a bias across a dot or chain", description=about).add_argument
    flag("--sites", type=int, default=1, help="length of the chain (1, a dot)")
    flag("--level", type=float, default=0.0, help="on-site energy (0)")
    flag("--hopping", type=float, default=1.0, help="hopping along the chain (1)")
    flag("--gamma", type=float, nargs="+", default=[1.0], help="tunnelling rate: one value, or left and right (1)")
    flag("--gap", type=float, nargs="+", default=[1.0], help="gap: one value, or left and right; 0 is normal (1)")
    flag("--phase", type=float, default=0.0, help="phase of the left gap, in radians (0)")
    flag("--lead-hopping", type=float, help="hopping in the leads (the wide-band limit)")
    flag("--temperature", type=float, default=0.0, help="temperature, as an energy (0)")
    flag("--bias", type=float, default=1.0, help="step on the left lead at t = 0 (1)")
    flag("--t-max", type=float, default=50.0, help="length of the run (50)")
    flag("--tolerance", type=float, default=1e-3, help="largest absolute error (0.001)")
    flag("--method", choices=("auto", "contour", "states"), default="auto", help="see help(jaxbdg.simulate) (auto)")
    flag("--max-rows", type=int, help="lifts the limit on the number of states")
    flag("--max-steps", type=int, help="lifts the limit on the number of time steps")
    flag("--checkpoint", type=Path, metavar="FILE", help="resume from this file if the run was killed")
    flag("--plot", type=Path, metavar="FILE", help="draw the current, the density and the pair amplitude")
    flag("--out", type=Path, metavar="FILE", help="save the result, for jaxbdg.load")
    flag = commands.add_parser("paper", help="draw the figures of Stefanucci, Perfetto and Cini (2010)").add_argument
    flag("names", nargs="*", metavar="NAME", help=f"any of {', '.join(paper.FIGURES)} (all)")
    flag("--out", type=Path, default=Path("figures"), metavar="FOLDER", help="where the pictures go (figures)")
    return parser


def _print_device() -> None:
    device = jax.devices()[0]
    print(f"device: {device.platform} ({device.device_kind})", flush=True)


def _run(flags: argparse.Namespace) -> None:
    pairs = {
        name: values[0] if len(values) == 1 else values for name, values in (("gamma", flags.gamma), ("gap", flags.gap))
    }
    model = {name: getattr(flags, name) for name in ("level", "hopping", "phase", "lead_hopping", "temperature")}
    junction = jb.models.chain(flags.sites, **model, **pairs)
    end, bias = checks.number("--t-max", flags.t_max, above=0), checks.number("--bias", flags.bias)
    out, picture = (
        path and check_destination(name, path) for name, path in (("--out", flags.out), ("--plot", flags.plot))
    )
    if picture and picture.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot: {picture.name} names no picture format. End it in .png, .pdf or .svg.")
    if picture and out and picture.resolve() == out.resolve():
        raise ValueError("--plot and --out name the same file. Give each its own.")
    _print_device()
    times = np.linspace(0, end, int(np.clip(10 * end * max(abs(bias), *flags.gap), 500, 100_000)) + 1)
    options = {name: getattr(flags, name) for name in ("tolerance", "method", "max_rows", "max_steps", "checkpoint")}
    started = time.perf_counter()
    result = jb.simulate(junction, times, bias={"L": bias}, **options)
    stage = result.settings["stages"][-1]
    print(f"{stage['rows']} states, {stage['steps']} steps, {time.perf_counter() - started:.1f} s")
    print(f"late mean current: {_late_mean(result, bias)}")
    print(f"estimated error: {np.max(result.error):.1e}")
    if out:
        result.save(out)
        print(f"wrote {out}")
    if picture:
        _picture(result, f"{flags.sites}-site junction, bias {bias:g}").savefig(picture, dpi=130)
        print(f"wrote {picture}")


def _late_mean(result: jb.Result, bias: float) -> str:
    end = float(result.times[-1])
    if abs(bias) * end < np.pi:
        late = np.asarray(result.current["L"])[len(result.times) // 2 :]
        return f"{late.mean():.4f} (over the second half, which is less than a Josephson period)"
    periods = max(1, int(end / 2 * abs(bias) / np.pi))
    mean = jb.analysis.mean_current(result, "L", bias, periods=periods)
    return f"{mean:.4f} (over the last {periods} Josephson periods)"


def _picture(result: jb.Result, title: str) -> Figure:
    figure = Figure(figsize=(8, 7.5), layout="constrained")
    figure.suptitle(title)
    for ax, what in zip(figure.subplots(3, sharex=True, height_ratios=[3, 2, 2]), ("current", "density", "pairing")):
        result.plot(what, ax=ax).label_outer()
    return figure


def _paper(flags: argparse.Namespace) -> None:
    for name in flags.names:
        paper.check_name(name)
    flags.out.mkdir(parents=True, exist_ok=True)
    paths = {name: check_destination("--out", flags.out / f"{name}.png") for name in flags.names or paper.FIGURES}
    _print_device()
    for name, path in paths.items():
        started = time.perf_counter()
        paper.draw(name).savefig(path, dpi=110)
        print(f"wrote {path} ({time.perf_counter() - started:.0f} s)", flush=True)
