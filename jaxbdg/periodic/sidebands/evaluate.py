"""The sidebands of a traced junction and drive, on a plan of the host."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdg._util.arrays import constant, is_traced, stacked
from jaxbdg._util.compiling import program
from jaxbdg.periodic import mesh
from jaxbdg.periodic.angles import Tones
from jaxbdg.periodic.lattice import SAME, coordinates, sums
from jaxbdg.periodic.quadrature import ROUNDING, Panel
from jaxbdg.periodic.sidebands.blocks import BlockSidebands
from jaxbdg.periodic.sidebands.comb import Integrand
from jaxbdg.periodic.sidebands.integral import Rule
from jaxbdg.periodic.sidebands.plan import Attempt, Stretch, defect, lost_at_rim
from jaxbdg.periodic.sidebands.readout import Harmonics, Question
from jaxbdg.periodic.sidebands.resonance import Level, integral_of
from jaxbdg.periodic.sidebands.traced_frame import TracedFrame, check_frequencies_are_free
from jaxbdg.stationary.traced import TracedJunction, pattern_of
from jaxbdg.system.junction import Junction
from jaxbdg.system.nambu import Nambu

_PANELS_SHARE = 0.3  # of the goal, for the quadrature of each range in a program
_SHORT = 0.03  # of the goal: a resonance in a shorter panel carries no current, and only the sum rule misses it
_SPARE_CUTS = 24  # of such a range, beyond twice the planned ones
Numbers = tuple[TracedJunction, Tones]


class Evaluation:
    """The programs for one `Attempt`. They are compiled once for each pattern of traced numbers."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt, self._programs = attempt, dict[tuple[Any, ...], Any]()

    def here(self, junction: Junction, tones: Tones) -> tuple[Harmonics, Any]:
        """The harmonics on the planned panels for numbers that have the planned values, and the basic frequencies."""
        return self._run(_on_plan, junction, tones)[:2]

    def anywhere(self, junction: Junction, tones: Tones) -> tuple[Harmonics, Any, Float[Array, ""]]:
        """The same for any numbers, and their error. The windows are planned, and the program finds the panels."""
        if (
            any(stretch.integral.levels for stretch in self.attempt.stretches)
            and not self.attempt.question.only_currents
        ):
            raise ValueError(
                "junction has a level under this drive that is too narrow for a prepared call to integrate. Give the "
                "leads a small dynes, or prepare iv_curve, whose currents do not need it."
            )
        return self._run(_searching, junction, tones)

    def _run(self, function: Any, junction: Junction, tones: Tones) -> tuple[Harmonics, Any, Any]:
        question = self.attempt.question
        frame = question.frame
        check_frequencies_are_free(frame, tones)
        if frame.dark_levels[1].size and not question.only_currents and not question.is_beyond_thermal:
            _check_dark_levels_stay(junction, frame.junction)
        traced = TracedJunction.of(junction, frame.system)
        pattern = pattern_of(junction, traced, frame.nambu)
        key = function, pattern.hamiltonian.tobytes(), *(lead.contact.tobytes() for lead in pattern.leads)
        if key not in self._programs:
            self._programs[key] = program(functools.partial(function, _Builder(self.attempt, pattern)))
        points, values, motion, error = self._programs[key]((traced, tones))
        return Harmonics(np.array(points), values), motion, error


def _check_dark_levels_stay(junction: Junction, planned: Junction) -> None:
    """Refuses a change of what decides which levels nothing reaches, and how they are filled."""

    def deciding(each: Junction) -> list[Any]:
        couplings = [value for lead in each.leads.values() for name, value in vars(lead).items() if "coupling" in name]
        return [
            each.hamiltonian,
            each.pairing,
            each.mu,
            each.temperature,
            *(abs(block) > 0 if not is_traced(block) else block for block in couplings),
        ]

    if is_traced(deciding(junction)) or not all(map(np.array_equal, deciding(junction), deciding(planned))):
        raise ValueError(
            "junction has levels that neither a lead nor the drive reaches. The least coupling would fill them anew, "
            "so its steady state has no derivative by its center, its contacts or its temperature. Leave those sites "
            "out, or use iv_curve, whose currents do not need them."
        )


class _Builder:
    """Makes the integrals of an attempt for traced numbers."""

    def __init__(self, attempt: Attempt, pattern: Nambu) -> None:
        self.attempt, self.pattern = attempt, pattern

    def question(self, numbers: Numbers) -> Question:
        plain = self.attempt.question
        return plain.of(TracedFrame(plain.frame, self.pattern, *numbers))

    def rule(self, question: Any, stretch: Stretch) -> Rule:
        sidebands = BlockSidebands(question.frame, stretch.comb.sidebands.window)
        return Rule(stretch.range.comb(question, sidebands), self.attempt.goal)

    def problem(self, rule: Rule, stretch: Stretch) -> mesh.Problem:
        """The integral over one range. A panel that leaves a resonance unresolved has that weight for its error."""
        frame, goal, is_period = rule.comb.frame, rule.goal, np.isfinite(stretch.range.energies.low)
        if stretch.range.top is None:
            high: Any = jnp.max(jnp.array([0, *(bath.offset for bath in frame.baths)]))
        else:
            high = frame.frequencies(np.asarray(stretch.range.top))
        marks = self._marks(rule, stretch)

        def assess(panel: Panel) -> tuple[Integrand, Array]:
            verdict = rule(panel)
            is_short = panel.high - panel.low < _SHORT * goal.error * rule.unit
            return verdict.total, verdict.error + verdict.pole * ((verdict.pole > goal.faintest_pole) & ~is_short)

        return mesh.Problem(
            assess=assess,
            respond=rule.comb.response,
            allowed=lambda _: _PANELS_SHARE * goal.error,
            marks=jnp.concatenate([marks % high, high * np.array([0, 1])]) if is_period else jnp.append(marks, high),
            low=0.0 if is_period else None,
            high=high,
            unit=rule.unit,
            order=rule.order,
            numbers=rule.comb.numbers + rule.comb.sidebands.numbers,
        )

    def _marks(self, rule: Rule, stretch: Stretch) -> Float[Array, " marks"]:
        """The band edges and the steps of the filling that bear on a range.

        One axis of sidebands has few, which are all taken. Of the many others, only those are that the plan broke at.
        """
        frame, whole, marks = stretch.comb.frame, stretch.range.energies, [jnp.zeros(0)]
        breaks = np.array(
            [
                whole.high,
                *(panel.low for panel in (*stretch.integral.panels, *stretch.integral.holes) if panel.low_is_edge),
            ]
        )
        is_period = np.isfinite(whole.low)
        for plain, bath in zip(stretch.comb.sidebands.contacts, rule.comb.frame.baths):
            energies = rule.comb.frame.frequencies(plain.points) - bath.offset
            roots = plain.bath.lead.edges[list(bath.lead.edge_origins), None] - plain.energies
            if frame.lattice.rank == is_period:
                marks.append(bath.lead.edges + bath.offset)
            else:
                distances = np.abs(roots[..., None] - breaks).min(axis=-1, initial=np.inf)
                edge, sideband = np.nonzero(distances <= 100 * ROUNDING * (np.abs(roots) + rule.unit))
                marks.append(bath.lead.edges[edge] - energies[sideband])
            if plain.bath.lead.holds(np.array([plain.bath.filling.mu, 0.0])).any():
                marks.append(jnp.array([bath.top, bath.filling.mu]) + bath.offset)
        return jnp.concatenate(marks)


def _follows(stretch: Stretch) -> bool:
    """Whether some panel is so short that it may lie on a resonance."""
    inner = [panel for panel in stretch.integral.panels if not (panel.low_is_edge or panel.high_is_edge)]
    return any(panel.high - panel.low < mesh.NARROW * stretch.comb.frame.nambu.unit for panel in inner)


def _cuts(stretch: Stretch) -> Float[np.ndarray, " cuts"]:
    """Where the planned panels break, other than on an edge."""
    panels = (*stretch.integral.panels, *stretch.integral.holes)
    return np.array([panel.low for panel in panels if not panel.low_is_edge and np.isfinite(panel.low)])


def _isolated(stretch: Stretch, margin: float) -> tuple[list[Level], list[tuple[float, float]]]:
    """The narrow levels, each once, and the ranges that they stand for, which reach a `margin` to either side.

    On the flanks of a level the integrand is steep. A range that moves a little faster than its level gains on one
    flank what it loses on the other, if the level is in its middle. The host's ranges lie anyhow.
    """
    ordered, whole = sorted(stretch.integral.levels, key=lambda level: level.energy), stretch.range.energies
    energies = np.array([level.energy for level in ordered])
    levels, ranges = [], []
    for near in (
        np.split(np.arange(len(ordered)), np.flatnonzero(np.diff(energies) > 2 * margin) + 1) if ordered else ()
    ):
        ends = np.clip([energies[near[0]] - margin, energies[near[-1]] + margin], whole.low, whole.high)
        starts = np.array([ordered[k].energy + ordered[k].ends[0] for k in near])  # tell which range found each
        is_with = np.abs(starts[:, None] - starts) <= 10 * ROUNDING * np.abs(ends).max()
        levels += [ordered[k]._replace(ends=ends - energies[k]) for k in near[is_with[is_with.sum(axis=1).argmax()]]]
        ranges.append((ends[0], ends[1]))
    return levels, ranges


def _summed(question: Question, rules: list[Rule], totals: list[Integrand]) -> tuple[list[int], Array, Any]:
    """The points and the values of all harmonics, with the background, and the numbers that give their frequencies."""
    harmonics = question.background()
    for rule, total in zip(rules, totals):
        harmonics = harmonics.plus(Harmonics(rule.comb.reader.points, total.harmonics))
    return (
        harmonics.points.tolist(),
        jnp.asarray(harmonics.values),
        (question.frame.motion.basis, question.frame.motion.reference),
    )


def _on_plan(builder: _Builder, numbers: Numbers) -> tuple[Any, ...]:
    question, rules, totals = builder.question(numbers), [], []
    for stretch in builder.attempt.stretches:
        rules.append(rule := builder.rule(question, stretch))
        levels, around = _isolated(stretch, rule.goal.error * rule.unit)
        holes = np.reshape([*around, *(panel[:2] for panel in stretch.integral.holes)], (-1, 2))
        cuts = jnp.asarray(np.unique(np.append(_cuts(stretch), around)))
        total = mesh.on_cuts(builder.problem(rule, stretch), cuts, _follows(stretch), holes)
        if levels:
            of_levels = jax.lax.map(
                lambda level, comb=rule.comb: integral_of(comb, level)[0].harmonics, stacked(levels)
            )
            total = total._replace(harmonics=total.harmonics + of_levels.sum(axis=0))
        totals.append(total)
    return *_summed(question, rules, totals), 0.0


def _searching(builder: _Builder, numbers: Numbers) -> tuple[Any, ...]:
    question: Any = builder.question(numbers)
    attempt, rules, totals, error = builder.attempt, [], [], question.frame.mismatch
    for stretch in attempt.stretches:

        def build(own: Numbers, stretch: Stretch = stretch) -> mesh.Problem:
            return builder.problem(builder.rule(builder.question(own), stretch), stretch)

        most_cuts = 2 * len(stretch.integral.panels) + _SPARE_CUTS
        total, of_panels = mesh.refined(
            build, numbers, most_cuts, _follows(stretch) or mesh.may_ring(question.frame.nambu)
        )
        rules.append(rule := builder.rule(question, stretch))
        totals.append(total)
        window = rule.comb.sidebands.window
        error += of_panels + lost_at_rim(question, window, constant(total)) + rule.comb.sidebands.mismatch
        error += jnp.where(_leaves_plan(question, stretch), np.inf, 0)
    if attempt.stretches and not attempt.question.only_currents and not attempt.undecided:
        error += defect(question, attempt.goal, constant(totals))
    return *_summed(question, rules, totals), constant(error)


def _leaves_plan(question: Question, stretch: Stretch) -> Any:
    """Whether the means are now other harmonics, a frequency has changed its sign, or waves come in above the comb."""
    frame, window, teeth = question.frame, stretch.comb.sidebands.window, stretch.range.teeth
    points, unit = sums(window, -window), frame.nambu.unit
    frequencies, reference = constant((frame.frequencies(points), frame.motion.reference))
    rounding = SAME * (frame.lattice.basis @ np.abs(coordinates(points)) + unit)
    is_other = ((abs(frequencies) <= rounding) != (np.abs(frame.lattice.frequencies(points)) <= rounding)).any()
    is_other |= (constant(frame.motion.basis)[: frame.lattice.rank] <= 0).any()
    if question.is_complex[question.is_asked].any():
        is_other |= (
            (abs(frequencies + 2 * reference) <= rounding) != question.is_mean(points)[question.is_complex][0]
        ).any()
    if np.isinf(stretch.range.energies.low):
        return is_other
    return is_other | (
        jnp.array([bath.offset for bath in frame.baths]).max() > frame.frequencies(teeth[-1] + 1) + SAME * unit
    )
