"""A file from which a killed simulation resumes.

Planning is deterministic, so a second start asks for the same chunks in the same order. The file holds the results
of the finished chunks and the carry of the current one, each under a digest of all its input.
"""

import hashlib
import time
import warnings
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxbdg import archive
from jaxbdg.dynamics.propagate import State

VERSION = 1


def digest(tree: Any, digits: Any = complex) -> str:
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        found.update(repr(leaf).encode() if isinstance(leaf, str) else (np.asarray(leaf, digits) + 0).tobytes())
    return found.hexdigest()[:32]


class Checkpoint:
    def __init__(self, path: Any, problem: str, interval: float) -> None:
        self._path, self._problem, self._interval = archive.check_destination("checkpoint", path), problem, interval
        self._done: dict[str, int] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._current, self._saved_at = "", time.monotonic()
        if self._path.exists() and self._path.stat().st_size:
            self._read()

    def _read(self) -> None:
        try:
            header, arrays = archive.read(self._path, "checkpoint", VERSION)
        except archive.DamagedFile as error:
            with open(self._path, "rb") as file:
                ours = b"jaxbdg checkpoint" in (start := file.read(512)) or (len(start) < 512 and start[:2] == b"PK")
            if not ours:
                raise ValueError(f"checkpoint: {self._path} is some other file. Choose another path.") from error
            warnings.warn(f"checkpoint: {self._path} is incomplete, so the run starts over.", stacklevel=2)
            return
        if header["problem"] != self._problem:
            raise ValueError(
                f"checkpoint: {self._path} belongs to a different problem: its junction, times, drive or settings "
                "differ. Choose another path, or delete the file to start over."
            )
        self._done, self._arrays = header["done"], arrays

    def resume(self, inputs: Any, share: np.ndarray, state: State) -> tuple[np.ndarray, int, State]:
        """Turn to the chunk with these inputs. Returns its observables so far, its legs so far, and its carry."""
        key = self._current = digest(inputs)
        if key not in self._done:
            return share, 0, state
        leaves, structure = jax.tree.flatten(state)
        stored = [self._arrays.get(f"{key}.{k}", leaf) for k, leaf in enumerate(leaves)]
        return self._arrays[key], self._done[key], jax.tree.unflatten(structure, stored)

    def update(self, share: np.ndarray, done: int, state: State | None) -> None:
        """Note the current chunk's progress. It has no `state` once it is finished."""
        is_due = time.monotonic() - self._saved_at >= self._interval
        if jax.process_count() > 1:
            is_due = bool(multihost_utils.broadcast_one_to_all(np.array(is_due)))
        if is_due or state is None:
            key = self._current
            self._arrays = {name: one for name, one in self._arrays.items() if not name.startswith(key)}
            self._done[key], self._arrays[key] = done, share
            for k, leaf in enumerate(jax.tree.leaves(state)):
                whole = leaf if leaf.is_fully_addressable else multihost_utils.process_allgather(leaf, tiled=True)
                self._arrays[f"{key}.{k}"] = np.asarray(whole)
        if is_due:
            self.save()

    def save(self) -> None:
        if jax.process_index() == 0:
            archive.write(
                self._path, "checkpoint", VERSION, {"problem": self._problem, "done": self._done}, self._arrays
            )
        self._saved_at = time.monotonic()
