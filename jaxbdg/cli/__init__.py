"""The `jaxbdg` command."""

import argparse
import contextlib
import os
import re
import sys
import warnings
from collections.abc import Sequence

import jax
import platformdirs

import jaxbdg as jb
from jaxbdg.cli import figures, iv, run

_COMMANDS = {
    "run": (run, "switch on a bias across a dot or chain"),
    "iv": (iv, "find the I-V curve of a point contact, a dot or a chain"),
    "paper": (figures, "draw the figures of Stefanucci, Perfetto and Cini (2010)"),
}
_NEGATIVE = re.compile(r"-(\.?\d|pi|π)")
_UNITS = " Energies are in any one unit, and times in its inverse."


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
            _COMMANDS[flags.command][0].main(flags)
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
    for name, (module, summary) in _COMMANDS.items():
        about = f"{summary[0].upper()}{summary[1:]}." + _UNITS * (module is not figures)
        command = commands.add_parser(name, help=summary, description=about)
        command._negative_number_matcher = _NEGATIVE  # argparse takes -1e-1 for a flag, and offers no other way
        module.add_flags(command)
    return parser
