"""Several junctions of one shape under one drive. They share their grids, and are refined as one.

Each member keeps its own method and rows. The values gain an axis of members after that of the times, and an error is
the largest of any member. The rows are filled up to common sizes, so that one program serves all.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import SameArray, namespace
from jaxbdg.drive.controls import Control
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.method import Least, Method, Refinable
from jaxbdg.transient.run.nodes import Run


@dataclass(frozen=True, eq=False)
class MemberRows:
    """The rows of each member."""

    members: tuple[Any, ...]

    @property
    def count(self) -> int:
        """The most rows of any member."""
        return max(rows.count for rows in self.members)

    @property
    def defect(self) -> float:
        """The largest error that any member's rows are known to have at rest."""
        return float(max(rows.defect for rows in self.members))


def check_same_shape(place: int, shape: Mapping[str, Any], first: Mapping[str, Any]) -> None:
    """Refuses the member at this place in the list, if something in its `shape` is not as in the `first` member's."""
    for name in shape:
        if shape[name] != first[name]:
            raise ValueError(
                f"junction[{place}] differs from junction[0] in its {name}: {shape[name]!r:.80} for "
                f"{first[name]!r:.80}. The results of a list are stacked, so they must have one shape. Prepare that "
                "junction on its own."
            )


class Ensemble(Refinable[MemberRows]):
    """Methods of one kind. The member with the highest energies tells which steps can see all errors."""

    def __init__(self, members: Sequence[Method], controls: tuple[Control, ...]) -> None:
        """Refuses members whose values would differ in shape, under a drive that acts on these places."""
        for place, member in enumerate(members):
            check_same_shape(place, member.shape(controls), members[0].shape(controls))
        systems = [member.initial.system for member in members]
        fastest = members[int(np.argmax([system.fastest + system.reach for system in systems]))]
        self._members, self.initial, self.options = tuple(members), fastest.initial, fastest.options
        self.when_stuck, self.safety, self.errors_last = fastest.when_stuck, fastest.safety, fastest.errors_last
        self.advice = max(member.advice for member in members)
        self.drift, self.steady_rounding = max(member.drift for member in members), fastest.steady_rounding

    @property
    def members(self) -> Sequence[Method]:
        return self._members

    def rows(self, grids: Grids, checking: bool = False) -> MemberRows:
        return MemberRows(tuple(member.rows(grids, checking) for member in self._members))

    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        return self._members[0].finer(grids, errors)

    def poles(self, rows: MemberRows) -> list[int]:
        """The most that any member has."""
        counts = [member.poles(own) for member, own in zip(self._members, rows.members)]
        return [max(of_lead) for of_lead in zip(*counts)]

    def least(self, runs: Sequence[Run[MemberRows]]) -> Least:
        """The most rows, and the most modes of each lead, that any member has in these runs."""
        modes = [max(of_lead) for of_lead in zip(*(self.poles(run.rows) for run in runs))]
        return Least(max(run.rows.count for run in runs), modes)

    def obstacle(self, grids: Grids) -> str | None:
        obstacles = ((k, member.obstacle(grids)) for k, member in enumerate(self._members))
        return next((f"junction[{k}]: {obstacle}" for k, obstacle in obstacles if obstacle), None)

    def for_plan(self) -> "Ensemble":
        ensemble = copy.copy(self)
        ensemble._members = tuple(member.for_plan() for member in self._members)
        return ensemble

    def distance(self, controls: tuple[Control, ...], difference: Complex[SameArray, "..."]) -> Float[SameArray, "..."]:
        """The largest of any member. It is measured for all at once, unless their energy scales differ."""
        by_unit = {member.initial.unit: member for member in self._members}
        units = np.array([member.initial.unit for member in self._members])
        distances = [
            member.distance(controls, difference[..., np.flatnonzero(units == unit), :, :]).max(axis=-1)
            for unit, member in by_unit.items()
        ]
        return namespace(difference).stack(distances).max(axis=0)
