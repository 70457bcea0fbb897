"""`jaxbdg paper`."""

import argparse
import time
from pathlib import Path

from jaxbdg import paper
from jaxbdg.archive import check_destination
from jaxbdg.cli.common import print_device


def add_flags(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("names", nargs="*", metavar="NAME", help=f"any of {', '.join(paper.FIGURES)} (all)")
    flag("--out", type=Path, default=Path("figures"), metavar="FOLDER", help="where the pictures go (figures)")


def main(flags: argparse.Namespace) -> None:
    for name in flags.names:
        paper.check_name(name)
    flags.out.mkdir(parents=True, exist_ok=True)
    paths = {name: check_destination("--out", flags.out / f"{name}.png") for name in flags.names or paper.FIGURES}
    print_device()
    for name, path in paths.items():
        started = time.perf_counter()
        paper.draw(name).savefig(path, dpi=110)
        print(f"wrote {path} ({time.perf_counter() - started:.0f} s)", flush=True)
