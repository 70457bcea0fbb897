"""Progress bars: shown for long work in terminals and notebooks, and absent from logs unless asked for."""

import importlib.util
import sys
import threading
from typing import Any

import jax

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


class Progress:
    """A bar over `total` units of work. `show` is True, False, or None to decide by where the output goes."""

    def __init__(self, show: bool | None, total: int, label: str = "propagating") -> None:
        in_notebook = "ipykernel" in sys.modules
        visible = sys.stderr is not None and ((in_notebook or _is_terminal()) if show is None else show)
        self._bar = None
        self.done = 0
        if visible and jax.process_index() == 0:
            has_widgets = in_notebook and importlib.util.find_spec("ipywidgets")
            kind = importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm
            self._bar = kind(total=total, desc=label, bar_format=_FORMAT, leave=False, delay=0 if show else 2)

    def advance(self, count: int) -> None:
        """Counts so many more units as done."""
        self.done += count
        if self._bar is not None:
            self._bar.update(count)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()


def _is_terminal() -> bool:
    """Whether the standard error is a terminal."""
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # a logger stands in for it, or it is closed
        return False


_running: list[Progress] = []
_REPORTING = threading.Lock()


def report_from_scan(total: int, position: Any) -> None:
    """Called by each device after each leg of a compiled scan. The reverse pass may call again, in any order."""
    with _REPORTING:
        if not _running and position == 0:
            _running.append(Progress(True, total))
        for progress in _running:
            progress.advance(max(int(position) + 1 - progress.done, 0))
        if _running and position == total - 1:
            _running.pop().close()
