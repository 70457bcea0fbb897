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

from jaxbdg._util.arrays import AnyArray, SameArray, namespace
from jaxbdg.drive.controls import Control
from jaxbdg.drive.signals import Signals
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
        shapes = [member.shape(controls) for member in members]
        for place, shape in enumerate(shapes):
            check_same_shape(place, shape, shapes[0])
        systems = [member.system for member in members]
        fastest = members[int(np.argmax([system.fastest + system.reach for system in systems]))]
        self._members, self.system, self.options = tuple(members), fastest.system, fastest.options
        self.when_stuck, self.safety, self.errors_last = fastest.when_stuck, fastest.safety, fastest.errors_last
        self.may_drift_alike = fastest.may_drift_alike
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

    def passed_limit(self, grids: Grids, outputs: int) -> str | None:
        return next(filter(None, (member.passed_limit(grids, outputs) for member in self._members)), None)

    def obstacle(self, grids: Grids) -> str | None:
        obstacles = ((k, member.obstacle(grids)) for k, member in enumerate(self._members))
        return next((f"junction[{k}]: {obstacle}" for k, obstacle in obstacles if obstacle), None)

    def beyond_range(self, signals: Signals, edges: Float[AnyArray, " edges"]) -> Any:
        each = [member.beyond_range(signals, edges) for member in self._members]
        return namespace(each).array(each).max()

    def for_plan(self) -> "Ensemble":
        ensemble = copy.copy(self)
        ensemble._members = tuple(member.for_plan() for member in self._members)
        return ensemble

    def distance(self, controls: tuple[Control, ...], difference: Complex[SameArray, "..."]) -> Float[SameArray, "..."]:
        """The largest of any member. It is measured for all at once, unless their energy scales differ."""
        by_unit = {member.system.nambu.unit: member for member in self._members}
        units = np.array([member.system.nambu.unit for member in self._members])
        distances = [
            member.distance(controls, difference[..., np.flatnonzero(units == unit), :, :]).max(axis=-1)
            for unit, member in by_unit.items()
        ]
        return namespace(difference).stack(distances).max(axis=0)
