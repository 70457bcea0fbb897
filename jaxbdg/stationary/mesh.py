"""The adaptive energy mesh of the scattering states.

It is a quadrature for ∫ dE f(E) |ψ_E(t)><ψ_E(t)| over the continuum below `mu`, made of the Gauss panels of
`quadrature`. A panel is tested on integrals that are known before anything is propagated: the sum rule on each orbital,
the density and the currents at rest, each times exp(iEt) for a few t, and the response to a random source, which shows
a resonance from afar.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from jaxbdg.stationary.open_system import OpenSystem, Scattering, States, join, off_middle
from jaxbdg.stationary.quadrature import Blend, Panel, Stretch, first_panels
from jaxbdg.system.nambu import charges

_MOST_PANELS = 20_000  # that are tried. Then splitting stops, and the sum rule tells of what is left.
_POLE_TOLERANCE = 0.02  # two rules differ on an unresolved resonance by about 1. The sum rule tells of one that passes.
_NODES_PER_DIGIT = 1.1  # the least on a panel. With fewer, more panels would have to be split.
_NARROWEST_AT_EDGE = 1e3  # in resolutions: the nodes of a narrower panel would crowd onto the edge
_MIDWAY = 0.6  # of the duration: a third time at which the tests are made, in case the last is right by chance


@dataclass(frozen=True)
class EnergyMesh:
    """What a mesh has to resolve."""

    duration: float
    stretch: Stretch | Blend
    tolerance: float
    density: float = 1.0  # a factor on the number of nodes

    @property
    def digits(self) -> float:
        """The digits to which each panel's rule is laid out: two more than its tolerance."""
        return 2.0 - np.log10(self.tolerance)


class _Rule(NamedTuple):
    """The nodes of some panels."""

    counts: list[int]
    positions: Float[np.ndarray, " nodes"]
    energies: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, " nodes"]

    def by_panel(self, values: Inexact[np.ndarray, "nodes *rest"]) -> Inexact[np.ndarray, "panels *rest"]:
        """Sums values on the nodes over each panel."""
        return np.add.reduceat(values, np.cumsum(self.counts) - self.counts)


def continuum(system: OpenSystem, mesh: EnergyMesh, bound: States) -> tuple[States, Float[np.ndarray, " rows"]]:
    """Scattering states of negative energy, scaled by the roots of their quadrature weights, and their polarisation.

    A panel is split until a finer rule agrees with it. `bound` lists the known bound states of both signs, whose
    poles need no resolving.
    """
    panels = _first_panels(system, mesh, system.intervals(in_continuum=True))
    done, filled, spent = [bound[:0]], [np.zeros(0)], 0
    while panels:
        usual, finer = _rules(system, mesh, panels)
        (states, weights, place, _), tests = _integrate(system, mesh, bound, usual)
        spent += len(panels)
        failed = _failing(system, mesh, panels, tests - _integrate(system, mesh, bound, finer)[1], spent)
        if mesh.density != 1:
            counts = [max(1, round(n * mesh.density)) for n in usual.counts]
            usual = _rule(system, mesh, panels, counts, mesh.digits)
            states, weights, place, _ = _integrate(system, mesh, bound, usual)[0]
        is_kept = ~failed[np.repeat(np.arange(len(panels)), usual.counts)[place]]
        done.append(states[is_kept])
        filled.append(weights[is_kept])
        panels = [half for k in np.flatnonzero(failed) for half in panels[k].halves()]
    return join(done), np.concatenate(filled)


def least_rows(system: OpenSystem, mesh: EnergyMesh) -> int:
    """A quick estimate of the number of rows, from below."""
    rows = 0.0
    for low, high in system.intervals(in_continuum=True):
        ends = mesh.stretch.position(np.array([low, high]))
        middle = mesh.stretch.energy(off_middle(ends[:1], ends[1:]))[0]
        channels = len(system.scattering_states(middle, np.zeros(system.size))[0])
        rows += channels * np.ptp(ends) * mesh.duration / (2 * np.pi)
    return int(rows * mesh.density)


def _first_panels(system: OpenSystem, mesh: EnergyMesh, intervals: list[tuple[float, float]]) -> list[Panel]:
    """The panels before any is split. They break at the band edges, and at the Fermi level of each lead."""
    panels, levels = [], np.unique([-abs(filling.mu) for filling in system.nambu.fillings])
    for low, high in intervals:
        inside = levels[(levels > low + system.resolution) & (levels < high - system.resolution)]
        breaks = mesh.stretch.position(np.array([low, *inside, high]))
        is_edge = [bool(np.isfinite(low)), *[False] * len(inside)]
        is_edge.append(high < 0 or bool((np.abs(system.edges) <= system.resolution).any()))
        for k in range(len(inside) + 1):
            panels += first_panels(breaks[k], breaks[k + 1], (is_edge[k], is_edge[k + 1]), mesh.duration)
    return panels


def _rules(system: OpenSystem, mesh: EnergyMesh, panels: list[Panel]) -> tuple[_Rule, _Rule]:
    """The usual rule on these panels, and a finer one to check it."""
    least = int(np.ceil(_NODES_PER_DIGIT * mesh.digits))
    counts = [panel.node_count(mesh.duration, least) for panel in panels]
    more = [n + least // 2 + n // 8 + 1 for n in counts]  # so that the two share no error
    return _rule(system, mesh, panels, counts, mesh.digits), _rule(system, mesh, panels, more, mesh.digits + 2)


def _rule(system: OpenSystem, mesh: EnergyMesh, panels: list[Panel], counts: list[int], digits: float) -> _Rule:
    """The rule with so many nodes on each panel."""
    positions, weights = map(np.concatenate, zip(*(panel.nodes(n, digits) for panel, n in zip(panels, counts))))
    energies, slopes = mesh.stretch.energy(positions)
    on_edge = np.isin(energies, system.edges)  # by rounding, in a sliver between two edges
    return _Rule(counts, positions, energies + on_edge * system.resolution / 4, weights * slopes * ~on_edge)


def _failing(
    system: OpenSystem,
    mesh: EnergyMesh,
    panels: list[Panel],
    differences: Inexact[np.ndarray, "panels tests"],
    spent: int,
) -> Bool[np.ndarray, " panels"]:
    """Which panels have two rules that differ, and can still be split."""
    failed = ~(np.abs(differences).max(axis=1) <= mesh.tolerance) & (spent <= _MOST_PANELS)
    for k in np.flatnonzero(failed):
        failed[k] = np.ptp(_ends(mesh, panels[k])) >= system.resolution * (
            _NARROWEST_AT_EDGE if panels[k].at_edge else 1
        )
    return failed


def _ends(mesh: EnergyMesh, panel: Panel) -> Float[np.ndarray, "2"]:
    """The energies at which a panel starts and stops."""
    return mesh.stretch.energy(np.array([panel.start, panel.stop]))[0]


def _probe(system: OpenSystem) -> Complex[np.ndarray, " size"]:
    """A source with a random phase on every orbital, which overlaps with every level."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random(system.size))


def _integrate(
    system: OpenSystem, mesh: EnergyMesh, bound: States, rule: _Rule
) -> tuple[Scattering, Float[np.ndarray, "panels tests"]]:
    """The weighted states of the panels, and test integrals over each panel."""
    states, weights, place, response = system.scattering_states(rule.energies, _probe(system))
    scale = np.sqrt(rule.weights[place])[:, None]
    states = States(states.energies, states.amplitudes * scale, states.fields * scale)

    # The sum rule on each orbital, the same with the occupation, and the equilibrium current of each lead.
    spectral, filled = np.abs(states.amplitudes) ** 2, weights[:, None]
    flows = (states.amplitudes @ system.contacts.T).conj() * system.full_fields(states)
    currents = [2 * flows[:, c].imag @ charges(c.stop - c.start) / system.nambu.unit for c in system.ports]
    tests = np.column_stack([spectral, filled * spectral, filled * np.transpose(currents)])
    by_node = np.zeros((len(rule.energies), tests.shape[1]))
    np.add.at(by_node, place, tests)

    integrals = [_pole_test(system, mesh, bound, rule, response)]
    for time in np.unique([0, _MIDWAY * mesh.duration, mesh.duration]):
        integrals.append(rule.by_panel(by_node * np.exp(1j * time * rule.positions)[:, None]))
    return Scattering(states, weights, place, response), np.hstack(integrals)


def _pole_test(
    system: OpenSystem, mesh: EnergyMesh, bound: States, rule: _Rule, response: Complex[np.ndarray, " nodes"]
) -> Complex[np.ndarray, "panels 1"]:
    """The integral of probe† G probe over each panel, without the poles of the known bound states.

    A resonance has the weight 1 however narrow it is, and the real part of G shows it from afar.
    """
    strengths = np.abs(bound.amplitudes @ _probe(system).conj()) ** 2
    known = (strengths / (rule.energies[:, None] - bound.energies + 1e-300j)).sum(axis=1)
    poles = (response - known) * rule.weights / (1 + (rule.energies / system.reach) ** 2)
    return rule.by_panel(poles * mesh.tolerance / _POLE_TOLERANCE)[:, None]
