"""The adaptive energy mesh of the scattering states."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxbdg.stationary.open_system import OpenSystem, States, join
from jaxbdg.stationary.quadrature import Panel, Stretch, first_panels
from jaxbdg.system.nambu import charges

_MOST_PANELS = 20_000
_NARROW = 1e-5  # in units of the junction's energy scale: a panel that fails at this width is searched for dark states


@dataclass(frozen=True)
class EnergyMesh:
    """What a mesh has to resolve."""

    duration: float
    stretch: Stretch
    tolerance: float
    density: float = 1.0  # a factor on the number of nodes
    # Two rules differ on an unresolved pole by a random number of order 1, so this is about the chance to miss it.
    pole_tolerance: float = 0.02


def polarisation(energies: np.ndarray, temperature: float) -> np.ndarray:
    """f(E) - f(-E) for the Fermi function f."""
    return -np.tanh(energies / (2 * temperature)) if temperature else -np.sign(energies)


def continuum(
    system: OpenSystem, mesh: EnergyMesh, bound: States, search: Callable[[float, float], bool] | None = None
) -> States:
    """Scattering states of negative energy, scaled by the roots of their quadrature weights.

    A panel is split until a finer rule agrees with it. `bound` lists the known bound states of both signs, whose
    poles need no resolving. `search(energy, width)` is told of poles that remain, and returns whether it found one.
    """
    digits = 2.0 - np.log10(mesh.tolerance)
    least = int(np.ceil(1.1 * digits))
    panels = _first_panels(system, mesh)
    done = [bound[:0]]
    spent = 0
    while panels:
        counts = [panel.node_count(mesh.duration, least) for panel in panels]
        states, owner, found = _integrate(system, mesh, bound, panels, counts, digits)
        finer = _integrate(system, mesh, bound, panels, [n + least // 2 + n // 8 + 1 for n in counts], digits + 2)[2]
        failed = ~(np.abs(found - finer).max(axis=1) <= mesh.tolerance)
        spent += len(panels)
        for k in np.flatnonzero(failed):
            energies = mesh.stretch.energy(np.array([panels[k].start, panels[k].stop]))[0]
            width = np.ptp(energies)
            narrow = search is not None and width < _NARROW * system.nambu.unit
            floor = system.resolution * (1e3 if panels[k].at_edge else 1)
            if width < floor or spent > _MOST_PANELS or (narrow and search and search(energies.mean(), width)):
                failed[k] = False
        if mesh.density != 1:
            counts = [max(1, round(n * mesh.density)) for n in counts]
            states, owner, _ = _integrate(system, mesh, bound, panels, counts, digits)
        done.append(states[~failed[owner]])
        panels = [half for k in np.flatnonzero(failed) for half in panels[k].halves()]
    return join(done)


def least_rows(system: OpenSystem, mesh: EnergyMesh) -> int:
    """A quick estimate of the number of rows, from below."""
    rows = 0.0
    for low, high in system.intervals(in_continuum=True):
        ends = mesh.stretch.position(np.array([low, high]))
        middle = mesh.stretch.energy(ends[:1] * 0.47 + ends[1:] * 0.53)[0]
        channels = len(system.scattering_states(middle, np.zeros(system.size))[0])
        rows += channels * np.ptp(ends) * mesh.duration / (2 * np.pi)
    return int(rows * mesh.density)


def _first_panels(system: OpenSystem, mesh: EnergyMesh) -> list[Panel]:
    panels = []
    for low, high in system.intervals(in_continuum=True):
        start, stop = mesh.stretch.position(np.array([low, high]))
        edges = (bool(np.isfinite(low)), high < 0 or bool((np.abs(system.edges) <= system.resolution).any()))
        panels += first_panels(start, stop, edges, mesh.duration)
    return panels


def _integrate(
    system: OpenSystem, mesh: EnergyMesh, bound: States, panels: list[Panel], counts: list[int], digits: float
) -> tuple[States, np.ndarray, Float[np.ndarray, "panels tests"]]:
    """The weighted states of the panels, the panel of each row, and test integrals over each panel."""
    positions, weights = map(np.concatenate, zip(*(panel.nodes(n, digits) for panel, n in zip(panels, counts))))
    panel_of = np.repeat(np.arange(len(panels)), counts)
    energies, slopes = mesh.stretch.energy(positions)
    on_edge = np.isin(energies, system.edges)  # by rounding, in a sliver between two edges
    energies, weights = energies + on_edge * system.resolution / 4, weights * slopes * ~on_edge
    probe = np.exp(2j * np.pi * np.random.default_rng(0).random(system.size))
    states, place, response = system.scattering_states(energies, probe)
    scale = np.sqrt(weights[place])[:, None]
    states = States(states.energies, states.amplitudes * scale, states.fields * scale)

    # The sum rule on each orbital, the same with the occupation, and the equilibrium current of each lead.
    filled = polarisation(states.energies, system.nambu.temperature)[:, None]
    spectral = np.abs(states.amplitudes) ** 2
    flows = (states.amplitudes @ system.contacts.T).conj() * system.full_fields(states)
    currents = [2 * flows[:, c].imag @ charges(c.stop - c.start) / system.nambu.unit for c in system.ports]
    tests = np.column_stack([spectral, filled * spectral, filled * np.transpose(currents)])
    by_node = np.zeros((len(energies), tests.shape[1]))
    np.add.at(by_node, place, tests)

    # A resonance has weight 1 however narrow it is, and the real part of G shows it from afar.
    known = (np.abs(bound.amplitudes @ probe.conj()) ** 2 / (energies[:, None] - bound.energies + 1e-300j)).sum(axis=1)
    reach = system.norm + system.broadening + system.nambu.unit
    poles = (response - known) * weights / (1 + (energies / reach) ** 2) * mesh.tolerance / mesh.pole_tolerance

    starts = np.cumsum(counts) - counts
    integrals = [np.add.reduceat(poles, starts)[:, None]]
    for time in np.unique([0, 0.6 * mesh.duration, mesh.duration]):
        integrals.append(np.add.reduceat(by_node * np.exp(1j * time * positions)[:, None], starts))
    return states, panel_of[place], np.hstack(integrals)
