"""`jaxbdg paper`: the figures of the paper."""

import argparse
import time

from jaxbdg import paper
from jaxbdg._util.archive import check_destination, expanded
from jaxbdg.cli.common import print_device


def main(flags: argparse.Namespace) -> None:
    """Draws the named figures, or all of them, into a folder."""
    for name in flags.names:
        paper.check_name(name)
    folder = expanded(flags.out)
    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: check_destination("--out", folder / f"{name}.png") for name in flags.names or paper.FIGURES}
    print_device()
    for name, path in paths.items():
        started = time.perf_counter()
        paper.draw(name).savefig(path, dpi=110)
        print(f"wrote {path} ({time.perf_counter() - started:.0f} s)", flush=True)
