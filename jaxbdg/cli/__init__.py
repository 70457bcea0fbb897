"""The `jaxbdg` command."""

import importlib
import sys
import warnings
from collections.abc import Sequence

from jaxbdg._flags import parser

_MODULES = {"run": "run", "iv": "iv", "paper": "figures"}  # of each command, loaded once the flags have been read


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command with these arguments, by default those of the process, and returns its exit code."""
    flags = parser().parse_args(arguments)
    if flags.command is None:
        parser().print_help()
        return 2
    from jaxbdg.cli import cache

    is_own_process = arguments is None  # and not that of a program that calls it
    if is_own_process:
        cache.keep_compilations()

    def show_warning(message: Warning | str, *_: object) -> None:
        if not (is_own_process and cache.drop_damaged(str(message))):
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", cache.DAMAGED)
            warnings.showwarning = show_warning  # type: ignore[assignment]
            importlib.import_module(f"jaxbdg.cli.{_MODULES[flags.command]}").main(flags)
    except (ValueError, TypeError, OSError) as error:
        print(f"jaxbdg {flags.command}: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
