"""The drives that have no steady state, or none within reach, as far as that is known without solving."""

from dataclasses import replace

import numpy as np

from jaxbdg._util.checks import NoSteadyState
from jaxbdg.drive.controls import Drive
from jaxbdg.periodic.frame import Frame
from jaxbdg.stationary.spectrum import bound_states
from jaxbdg.system.junction import Junction, with_phase

NOT_UNIQUE = (
    "The steady state is not unique: the junction has bound states that nothing damps, and their filling depends on "
    "how the drive began. Give the leads a small dynes, or use simulate."
)
MOST_SIDEBANDS = 2000  # across the gap


class TooSlow(NoSteadyState):
    """A run in time would fare no better."""


def checked_frame(junction: Junction, drive: Drive, operators: dict[str, np.ndarray], tolerance: float) -> Frame:
    frame = Frame(junction, drive, operators, tolerance)
    if not frame.angles.is_zero:
        _check_size(frame)
        has_continuum = any(lead.spectrum.bands.size or lead.lead.dynes for lead in frame.system.reservoirs)
        if not has_continuum or (not frame.offsets.any() and _has_levels(junction, frame)):
            raise NoSteadyState(NOT_UNIQUE)
    return frame


def sidebands_within(frame: Frame, reach: float) -> float:
    """How many sidebands a window needs to span the energies ±`reach` along each basic frequency."""
    return float(np.prod(2 * np.ceil(reach / frame.lattice.basis[: frame.lattice.rank]) + 1))


def _check_size(frame: Frame) -> None:
    basis, count = frame.lattice.basis, sidebands_within(frame, frame.gap_reach)
    if count > MOST_SIDEBANDS:
        is_bias = np.isclose(frame.josephson, basis[0], atol=0).any()
        raise TooSlow(
            f"{f'The bias {basis[0] / 2:.3g}' if is_bias else f'The basic frequency {basis[0]:.3g}'} is too small: "
            f"{count:,.0f} sidebands would span the gap, and the limit is {MOST_SIDEBANDS:,}. Raise it, or take the "
            "limit of a slow phase from analysis.current_phase."
        )


def _has_levels(junction: Junction, frame: Frame) -> bool:
    """With no bias between the leads, those of the mean junction stay apart from the continuum."""
    if frame.nambu.is_broadened:
        return False
    mean = replace(
        junction, hamiltonian=junction.hamiltonian + frame.nambu.inertia * np.diag(frame.potentials[: junction.sites])
    )
    for name, angle in zip(junction.leads, frame.angles.offsets @ frame.windings[:, frame.lead_factors]):
        mean = with_phase(mean, name, -2 * angle)
    return len(bound_states(mean)) > frame.interior.dark.shape[1]
