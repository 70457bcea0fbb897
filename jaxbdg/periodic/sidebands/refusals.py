"""The drives that have no steady state, or none within reach, as far as that is known without solving."""

from dataclasses import replace

import numpy as np

from jaxbdg._util.checks import NoSteadyState
from jaxbdg.drive.entries import Factors
from jaxbdg.periodic.angles import Tones
from jaxbdg.periodic.sidebands.frame import Frame
from jaxbdg.stationary.spectrum import bound_states
from jaxbdg.system.junction import Junction, with_phase

NOT_UNIQUE = (
    "The steady state is not unique: the junction has bound states that nothing damps, and their filling depends on "
    "how the drive began. Give the leads a small dynes, or use simulate."
)
MOST_SIDEBANDS = 2000  # across the gap


class TooSlow(NoSteadyState):
    """A run in time would fare no better."""


def checked_frame(junction: Junction, tones: Tones, operators: dict[str, np.ndarray], tolerance: float) -> Frame:
    """The frame of a plain junction and drive. Raises `NoSteadyState` if it has none."""
    frame = Frame(junction, tones, operators, tolerance)
    _check_size(frame)
    has_continuum = any(lead.spectrum.bands.size or lead.lead.dynes for lead in frame.system.reservoirs)
    if not has_continuum or (not frame.planned.offsets.any() and _has_levels(junction, frame)):
        raise NoSteadyState(NOT_UNIQUE)
    return frame


def sidebands_within(frame: Frame, reach: float) -> float:
    """How many sidebands a window needs to span the energies ±`reach` along each basic frequency."""
    return float(np.prod(2 * np.ceil(reach / frame.lattice.basis[: frame.lattice.rank]) + 1))


def _check_size(frame: Frame) -> None:
    """Refuses a drive that is too slow for its sidebands to span the gap."""
    basis, count = frame.lattice.basis, sidebands_within(frame, frame.gap_reach)
    if count > MOST_SIDEBANDS:
        is_bias = np.isclose(frame.josephson, basis[0], atol=0).any()
        raise TooSlow(
            f"{f'The bias {basis[0] / 2:.3g}' if is_bias else f'The basic frequency {basis[0]:.3g}'} is too small: "
            f"{count:,.0f} sidebands would span the gap, and the limit is {MOST_SIDEBANDS:,}. Raise it, or take the "
            "limit of a slow phase from analysis.current_phase."
        )


def _has_levels(junction: Junction, frame: Frame) -> bool:
    """Whether the mean junction has undamped levels. With no bias between the leads, they never meet a continuum."""
    if frame.nambu.is_broadened:
        return False
    sites, offsets, columns = junction.sites, frame.angles.offsets, frame.driven.columns()
    factors = np.append(offsets, 1)[columns.amplitude] * np.exp(
        1j * (offsets.real * frame.is_peierls) @ columns.windings
    )
    entries, center = frame.driven.hamiltonian(), np.diag(frame.nambu.inertia * frame.planned.potentials + 0j)
    np.add.at(center, (entries.row, entries.column), entries.values(Factors(factors)))
    mean = replace(
        junction, hamiltonian=center[:sites, :sites] + junction.mu * np.eye(sites), pairing=center[:sites, sites:]
    )
    for name, angle in zip(junction.leads, offsets.real @ frame.of_leads):
        mean = with_phase(mean, name, -2 * angle)
    return len(bound_states(mean)) > frame.interior.dark.shape[1]
