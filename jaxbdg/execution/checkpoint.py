"""A file from which a killed simulation resumes.

Planning is deterministic, so a second start asks for the same chunks in the same order. The file holds the results
of the finished chunks and the carry of the current one, each under a digest of all its input.
"""

import hashlib
import time
from typing import Any

import jax
import numpy as np

from jaxbdg import archive
from jaxbdg.dynamics.rows import Carry
from jaxbdg.execution.team import Team
from jaxbdg.system import checks

VERSION = 1


def digest(tree: Any, digits: Any = complex) -> str:
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        found.update(repr(leaf).encode() if isinstance(leaf, str) else (np.asarray(leaf, digits) + 0).tobytes())
    return found.hexdigest()[:32]


class Checkpoint:
    def __init__(self, path: Any, problem: str, interval: float, team: Team) -> None:
        self._path, self._problem, self._interval = archive.check_destination("checkpoint", path), problem, interval
        if self._path.is_fifo():
            raise ValueError(f"checkpoint: {self._path} is a pipe, from which no run can resume. Name a file.")
        self._team = team
        self._unused: set[str] = set()  # of the chunks in the file
        self._done: dict[str, int] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._current, self._saved_at = "", time.monotonic()
        if self._path.exists() and self._path.stat().st_size:
            self._read()

    def _read(self) -> None:
        try:
            with archive.opened(self._path, "checkpoint", VERSION) as stored:
                with stored.checking():
                    problem, done = stored.header["problem"], dict(stored.header["done"])
                if problem != self._problem:
                    raise ValueError(
                        f"checkpoint: {self._path} belongs to a different problem: its junction, times, drive or "
                        "settings differ. Choose another path, or delete the file to start over."
                    )
                self._arrays = stored.read(name for name in stored.shapes if name.partition(".")[0] in done)
                self._done = {key: count for key, count in done.items() if key in self._arrays}
                self._unused = set(self._done)
        except archive.DamagedFile as error:
            with open(self._path, "rb") as file:
                ours = b"jaxbdg checkpoint" in (start := file.read(512)) or (len(start) < 512 and start[:2] == b"PK")
            if not ours:
                raise ValueError(f"checkpoint: {self._path} is some other file. Choose another path.") from error
            checks.warn(f"checkpoint: {self._path} is incomplete, so the run starts over.", UserWarning)

    def resume(self, inputs: Any, share: np.ndarray, carries: list[Carry]) -> tuple[np.ndarray, int, list[Carry]]:
        """Turn to the chunk with these inputs. Returns its observables so far, its legs so far, and its carries."""
        key = self._current = digest(inputs)
        self._unused.discard(key)
        if key not in self._done:
            if self._unused:  # the run that wrote the file went another way from here
                checks.warn(
                    f"checkpoint: {len(self._unused)} of the {len(self._done)} parts in {self._path} cannot be reused, "
                    "and are computed again. It was written by another release or machine, or with other `devices` or "
                    "`chunk`, which led to other grids. The result is not affected.",
                    UserWarning,
                )
                self._unused.clear()
            return share, 0, carries
        leaves, structure = jax.tree.flatten(carries)
        stored = [self._arrays.get(f"{key}.{k}", leaf) for k, leaf in enumerate(leaves)]
        return self._arrays[key], self._done[key], jax.tree.unflatten(structure, stored)

    def is_due(self) -> bool:
        """Whether it is time to save. All processes must ask."""
        return bool(self._team.gather(np.array(time.monotonic() - self._saved_at >= self._interval)).any())

    def update(self, share: np.ndarray, done: int, carries: list[Carry]) -> None:
        """Note the current chunk's progress. It has no carries once it is finished."""
        key = self._current
        self._arrays = {name: one for name, one in self._arrays.items() if not name.startswith(key)}
        self._done[key], self._arrays[key] = done, share
        for k, leaf in enumerate(jax.tree.leaves(carries)):
            self._arrays[f"{key}.{k}"] = self._team.whole(leaf)

    def save(self) -> None:
        if self._team.is_leader:
            archive.write(
                self._path, "checkpoint", VERSION, {"problem": self._problem, "done": self._done}, self._arrays
            )
        self._saved_at = time.monotonic()
