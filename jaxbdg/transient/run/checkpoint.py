"""A file from which a killed simulation resumes.

Planning is deterministic, so a second start asks for the same loads in the same order. The file holds the results
of the finished loads and the carry of the current one. Each stands under a digest of all that decides its numbers:
the text of the program that takes a leg, which holds every shape and the code and constants of an interaction, and the
arrays that this program is given. So a file of any other origin matches nothing, and only costs time.

A run may move between a CPU and a GPU. So the text is always that for a CPU, and the loads keep the sizes that suit the
platform on which the file was begun.
"""

import hashlib
import re
import time
import uuid
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex

from jaxbdg._util import archive, checks
from jaxbdg.transient import propagate
from jaxbdg.transient.engine import Engine, Leg, Stepping
from jaxbdg.transient.propagate import Carry
from jaxbdg.transient.run.team import Team
from jaxbdg.version import __version__

VERSION = 1
_DIGEST = 32  # hexadecimal digits. It is part of the format.
_START = 512  # bytes, within which a whole checkpoint names its format


def digest(tree: Any, digits: Any = complex) -> str:
    """A hash of a pytree's strings and numbers, the latter rounded to the type `digits`."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        hashed.update(repr(leaf).encode() if isinstance(leaf, str) else (np.asarray(leaf, digits) + 0).tobytes())
    return hashed.hexdigest()[:_DIGEST]


class Checkpoint:
    """The progress of one call, read from its file and written back every `interval` seconds.

    `problem` is the digest of the user's arguments. A file with another one is refused, so that it is not overwritten.
    `platform` is the one on which the file was begun.
    """

    def __init__(self, path: Any, problem: str, interval: float, team: Team) -> None:
        self._path, self._problem, self._interval = archive.check_destination("checkpoint", path), problem, interval
        if self._path.is_fifo():
            raise ValueError(f"checkpoint: {self._path} is a pipe, from which no run can resume. Name a file.")
        self._team = team
        self.platform = team.sized_for
        self._unused: set[str] = set()  # of the loads in the file
        self._done: dict[str, int] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._current, self._saved_at, self._is_failing = "", time.monotonic(), False
        if self._path.exists() and self._path.stat().st_size:
            self._read()

    def _read(self) -> None:
        """Takes over what the file holds. A truncated one of ours warns, and any other file is an error."""
        try:
            with archive.opened(self._path, {"checkpoint": VERSION}) as stored:
                with stored.checking():
                    problem, done = stored.header["problem"], dict(stored.header["done"])
                    self.platform = str(stored.header.get("platform", self.platform))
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
                start = file.read(_START)
            is_ours = b"jaxbdg checkpoint" in start or (len(start) < _START and start[:2] == b"PK")
            if not is_ours:
                raise ValueError(f"checkpoint: {self._path} is some other file. Choose another path.") from error
            checks.warn(f"checkpoint: {self._path} is incomplete, so the run starts over.", UserWarning)

    def resume(
        self, program: str, inputs: Any, legs: int, share: Complex[np.ndarray, "kept a b"], carries: list[Carry]
    ) -> tuple[np.ndarray, int, list[Carry]]:
        """Turn to the load that `program` takes through so many legs, from these inputs.

        Returns its observables so far, its legs so far, and its carries. For a new load those are the given ones.
        """
        shapes = str([np.shape(leaf) for leaf in jax.tree.leaves(inputs)])
        key = self._current = digest([__version__, program, shapes, inputs])
        done, (leaves, structure) = self._done.get(key), jax.tree.flatten(carries)
        needed = {key: share} | ({} if done == legs else {f"{key}.{k}": leaf for k, leaf in enumerate(leaves)})
        is_whole = all(
            name in self._arrays and self._arrays[name].shape == array.shape for name, array in needed.items()
        )
        if isinstance(done, int) and 0 < done <= legs and is_whole:
            self._unused.discard(key)
            stored = [self._arrays.get(f"{key}.{k}", leaf) for k, leaf in enumerate(leaves)]
            return self._arrays[key], done, jax.tree.unflatten(structure, stored)
        if self._unused:  # the run that wrote the file went another way from here
            checks.warn(
                f"checkpoint: {len(self._unused)} of the {len(self._done)} parts in {self._path} cannot be reused, "
                "and are computed again. It was written by another release or machine, with other `devices` or "
                "`chunk`, or for another interaction. The result is not affected.",
                UserWarning,
            )
            self._unused.clear()
        return share, 0, carries

    def is_due(self) -> bool:
        """Whether it is time to save. All processes must ask."""
        return bool(self._team.gather(np.array(time.monotonic() - self._saved_at >= self._interval)).any())

    def update(self, share: Complex[np.ndarray, "kept a b"], done: int, carries: list[Carry]) -> None:
        """Note the current load's progress. It has no carries once it is finished."""
        key = self._current
        self._arrays = {name: array for name, array in self._arrays.items() if not name.startswith(key)}
        self._done[key], self._arrays[key] = done, share
        for k, leaf in enumerate(jax.tree.leaves(carries)):
            self._arrays[f"{key}.{k}"] = self._team.whole(leaf)

    def save(self) -> None:
        """Writes the file. A run is worth more than its checkpoint, so a refused write only warns, once in a row."""
        header = {"problem": self._problem, "done": self._done, "platform": self.platform}
        try:
            if self._team.is_leader:
                archive.write(self._path, "checkpoint", VERSION, header, self._arrays)
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                checks.warn(
                    f"checkpoint: {self._path} could not be written ({error}). The run goes on, and tries again after "
                    "each checkpoint_interval.",
                    UserWarning,
                )
            self._is_failing = True
        self._saved_at = time.monotonic()


def program_text(engine: Engine, stepping: Stepping, leg: Leg, tile: Any, carry: Carry) -> str:
    """The program that takes one leg, with all its shapes and constants. Equal texts compute the same.

    An interaction that calls back into Python may do anything there, so its text equals no other.
    """
    text = _whole_leg.trace(engine, stepping, leg, tile, carry).lower(lowering_platforms=("cpu",)).as_text()
    return text + uuid.uuid4().hex if re.search(r"custom_call @\w*callback", text) else text


@jax.jit
def _whole_leg(engine: Engine, stepping: Stepping, leg: Leg, tile: Any, carry: Carry) -> Any:
    """One leg as one program, which is lowered for its text and never run."""
    built, forces = propagate.build(engine, stepping, leg)
    carry, sums = propagate.advance(built, stepping, tile, carry)
    return carry, propagate.read(engine, stepping, leg, forces, sums)
