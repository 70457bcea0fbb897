"""`steady_state`: the late state under a periodic drive."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import serial_blas, to_device
from jaxbdg.api.arguments import Bias, Gate, lists_its_arguments
from jaxbdg.drive.controls import parse_drive
from jaxbdg.drive.targets import check_operators
from jaxbdg.periodic.frame import Frame
from jaxbdg.periodic.readout import Question, Waves
from jaxbdg.periodic.refine import TIGHTEST, solve
from jaxbdg.periodic.refusals import checked_frame
from jaxbdg.results.drawing import EnergyScale
from jaxbdg.results.steady import Later, SteadyState
from jaxbdg.system.junction import Junction, check_junction


@lists_its_arguments
@jax.enable_x64(True)
def steady_state(
    junction: Junction,
    *,
    bias: Bias | None = None,
    gate: Gate | None = None,
    phase: Bias | None = None,
    tolerance: float = 1e-6,
    operators: Mapping[str, ArrayLike] | None = None,
) -> SteadyState:
    """The state long after a drive of constants and sines was switched on at t = 0, from Floquet theory.

    Each pulse is a number, a `pulses.Sine`, or a sum or product of those. Together with twice the biases between
    superconductors, they may have two independent frequencies.

    Args:
        junction: what is driven.
        bias: {lead name: pulse}, which raises the electron energies of that lead.
        gate: {site: pulse}, which raises the electron energy of that site. A key may be a tuple of sites.
        phase: {lead name: pulse}, which is added to the phase of that lead's gap.
        tolerance: the largest absolute error of densities, of pair amplitudes, and of currents in units of the
            junction's largest gap. For a mean current below one gap it is relative, down to an error of 1e-10, unless
            there are two independent frequencies. An `AccuracyWarning` tells if it could not be met.
        operators: {name: matrix} of further one-body observables.

    Returns:
        A `SteadyState`: the means over time of `current[lead]`, `density` and the others, with their `error`. The
        currents' `harmonics` are at its `frequencies`, `at(times)` gives all observables in time, and `plot()` draws
        a `period`.

    Raises:
        ValueError: if a pulse is not periodic, there is a third frequency, a bias is so small that more than 2,000
            sidebands span the gap, or undamped bound states make the state depend on its history.

    Example:
        >>> import jaxbdg as jb
        >>> round(float(jb.steady_state(jb.models.dot(), bias={"L": 0.5}).current["L"]), 5)
        0.10021
    """
    drive = parse_drive(check_junction(junction), bias=bias, gate=gate, phase=phase)
    tolerance = checks.tolerance(tolerance, TIGHTEST)
    frame = checked_frame(junction, drive, check_operators(operators, junction.sites), tolerance)
    means = _waves(frame, tolerance, only_means=True)
    later = Later(functools.partial(_waves, frame, tolerance, only_means=False))
    error = to_device(np.array(means.error))
    period, scale = frame.lattice.period, EnergyScale.of(junction)
    return to_device(SteadyState(**means.means(), error=error, period=period, _later=later, _scale=scale))


def _waves(frame: Frame, tolerance: float, only_means: bool) -> Waves:
    """The harmonics of all observables, or only their means."""
    with serial_blas():
        return solve(Question(frame, only_currents=False, only_means=only_means), tolerance)
