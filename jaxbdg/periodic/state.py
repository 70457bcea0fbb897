"""A steady state from both methods: which of them answers what, and to which error."""

from typing import Any, NamedTuple

import numpy as np

from jaxbdg._util import checks
from jaxbdg._util.arrays import constant, is_traced, known_value, namespace, with_derivatives_of
from jaxbdg._util.sparse import has_entries
from jaxbdg._util.threads import serial_blas
from jaxbdg.periodic.angles import Tones
from jaxbdg.periodic.ladder import evaluate
from jaxbdg.periodic.ladder import plan as ladder
from jaxbdg.periodic.lattice import ORIGIN
from jaxbdg.periodic.quadrature import TIGHTEST, in_proportion
from jaxbdg.periodic.sidebands.evaluate import Evaluation
from jaxbdg.periodic.sidebands.integral import Goal
from jaxbdg.periodic.sidebands.plan import Attempt, for_small_currents, solve
from jaxbdg.periodic.sidebands.readout import Harmonics, Question
from jaxbdg.stationary.traced import check_smooth_on_real_axis
from jaxbdg.system.junction import Junction

_REMEDY = (
    "A resonance is too narrow or too near a band edge to be resolved. Give the leads a small dynes, or raise "
    "tolerance."
)
_DISAGREES = 10  # tolerances, by which a traced value may differ from the planned one before its derivative is doubted


class Answer(NamedTuple):
    """The observables of a steady state. Errors are in the units of the tolerance."""

    harmonics: Harmonics
    basis: Any  # the two basic frequencies
    reference: Any  # the bias of the condensate in whose frame the pair amplitudes are given
    error: Any  # of all that was asked for
    current_error: Any  # of the mean currents, which is less if they are small


class SteadyPlan:
    """The answer to a question about a plain frame, with a warning if it misses the tolerance.

    The sidebands give all observables. Small mean currents are then found again, by the ladder where it serves, and
    otherwise by a finer integral. An ideal point contact has no other observable to integrate, so the ladder is enough.
    A plan whose numbers `may_vary` takes the ladder in any case, since its currents may become small.
    """

    def __init__(self, question: Question, tolerance: float, may_vary: bool = False) -> None:
        self.question, self.tolerance, frame = question, tolerance, question.frame
        self._finer: Evaluation | None = None
        self._ladder: tuple[ladder.LadderPlan, list[ladder.Point]] | None = None
        with serial_blas():
            if frame.nambu.is_point_contact and self._try_ladder():
                first = Attempt(question, Goal(tolerance, 0), 0, [], question.background(), 0, 0, 0)
            else:
                first = solve(question, tolerance)
                is_rough = self._allowed(first.harmonics, in_any_case=True) < first.whole_error <= tolerance
                has_ladder = (is_rough or may_vary) and not frame.nambu.is_point_contact and self._try_ladder()
                if is_rough and not has_ladder:
                    finer = for_small_currents(first, tolerance, lambda attempt: self._allowed(attempt.harmonics))
                    self._finer = finer and Evaluation(finer)
        self._first = Evaluation(first)
        finer_one = self._finer and (self._finer.attempt.harmonics, self._finer.attempt.whole_error)
        of_ladder = self._ladder and self._ladder[1][0][:2]
        self.answer = self._joined(
            first.harmonics, (frame.lattice.basis, frame.planned.reference), first.whole_error, finer_one, of_ladder
        )
        if not self.answer.error <= tolerance:
            checks.warn(
                f"The estimated error of the steady state is {self.answer.error:.1e}, above the tolerance "
                f"{tolerance:g}. {_REMEDY}"
            )
        elif self.answer.current_error > (allowed := self._allowed(self.answer.harmonics)):
            checks.warn(
                f"The estimated error of a mean current is {self.answer.current_error:.1e}, above the {allowed:.1e} "
                f"that the tolerance allows at its size. {_REMEDY}"
            )

    def _try_ladder(self) -> bool:
        """Plans the ladder, if it gives all mean currents."""
        question, frame = self.question, self.question.frame
        junction, tones = frame.junction, frame.tones
        if not question.only_means or question.is_beyond_thermal or not _keeps_charge(junction):
            return False
        for lead in (name for name in junction.leads if ladder.serves(junction, tones, name)):
            plan = ladder.LadderPlan(junction, tones, lead, self.tolerance)
            if (points := plan.points(np.zeros(1)))[0] is not None:
                self._ladder = plan, points
        return self._ladder is not None

    def _allowed(self, harmonics: Harmonics, in_any_case: bool = False) -> Any:
        """The error that is allowed of the mean currents: in proportion to the smallest, where that can be had.

        Harmonics get the plain tolerance. So do the means under two independent frequencies without the ladder, since
        the sidebands and their square roots multiply too fast for more.
        """
        frame = self.question.frame
        is_out_of_reach = frame.lattice.rank > 1 and not (self._ladder or in_any_case)
        if not self.question.only_means or self.question.is_beyond_thermal or is_out_of_reach:
            return self.tolerance
        currents = constant(self.question.means(harmonics))[frame.targets.currents]
        return in_proportion(abs(currents).min() / frame.nambu.unit, self.tolerance)

    def _joined(self, harmonics: Harmonics, motion: tuple[Any, Any], error: Any, finer: Any, of_ladder: Any) -> Answer:
        """The answer, with its currents from the finer integral or from the ladder. Each comes with its error."""
        frame, current_error = self.question.frame, error
        if of_ladder:
            assert self._ladder is not None
            driven, currents = self._ladder[0].driven, frame.targets.currents
            signs = np.equal.outer(range(len(harmonics.values)), currents[[driven, 1 - driven]]) @ [1, -1]
            finer = Harmonics(ORIGIN, (signs * of_ladder[0])[:, None]), of_ladder[1] / frame.nambu.unit
        if finer:
            harmonics, current_error = harmonics.with_rows(frame.targets.currents, finer[0]), finer[1]
        return Answer(harmonics, *motion, namespace(error, current_error).maximum(error, current_error), current_error)

    def here(self, junction: Junction, tones: Tones) -> Answer:
        """The planned answer, with the derivatives by traced numbers that have the planned values."""
        check_smooth_on_real_axis(junction, self.question.frame.junction)
        finer, of_ladder = self._finer and (self._finer.here(junction, tones)[0], 0.0), None
        if self._ladder and _keeps_charge(junction):
            of_ladder = evaluate.here(self._ladder[0], junction, tones, np.zeros(1), self._ladder[1])[0], 0.0
        moving, planned = self._joined(*self._first.here(junction, tones), 0.0, finer, of_ladder), self.answer
        difference = moving.harmonics.plus(planned.harmonics._replace(values=-planned.harmonics.values))
        check_agreement(self.question.size(difference.values * self.question.is_asked[:, None]), self.tolerance)
        harmonics = planned.harmonics.plus(difference._replace(values=difference.values - constant(difference.values)))
        basis, reference = with_derivatives_of(planned[1:3], moving[1:3])
        return planned._replace(harmonics=harmonics, basis=basis, reference=reference)

    def anywhere(self, junction: Junction, tones: Tones) -> tuple[Answer, Any]:
        """The answer for any numbers, and its error in tolerances."""
        check_smooth_on_real_axis(junction, self.question.frame.junction)
        tones.check_same_kind(self.question.frame.tones)
        finer, of_ladder = self._finer and self._finer.anywhere(junction, tones)[::2], None
        if self._ladder and _keeps_charge(junction):
            of_ladder = [
                own[0] for own in evaluate.anywhere(self._ladder[0], junction, tones, np.zeros(1), self._ladder[1])
            ]
        answer = self._joined(*self._first.anywhere(junction, tones), finer, of_ladder)
        allowed = self._allowed(answer.harmonics)
        return answer, namespace(answer.error).maximum(answer.error / self.tolerance, answer.current_error / allowed)


def _keeps_charge(junction: Junction) -> bool:
    """Whether all that one lead sends in leaves through the other: there are two, and the center makes no pairs."""
    return len(junction.leads) == 2 and not is_traced(junction.pairing) and not has_entries(junction.pairing)


def check_agreement(difference: Any, tolerance: float) -> None:
    """Warns if the traced evaluation, which gives the derivatives, has missed the planned values by this much."""
    known = known_value(difference)
    if known is not None and not known.max(initial=0) <= _DISAGREES * max(tolerance, 100 * TIGHTEST):
        checks.warn(
            f"The derivatives may be wrong: the sum that gives them misses the values by {known.max():.0e}. A level or "
            "a resonance is too near a band edge or the Fermi level. Give the leads a small dynes, or move it."
        )
