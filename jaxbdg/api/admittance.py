"""`admittance`: the linear response of a junction at rest."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import (
    is_hidden,
    is_traced,
    namespace,
    numpy_rules,
    to_device,
    with_derivatives_of,
)
from jaxbdg._util.progress import Progress
from jaxbdg._util.threads import serial_blas
from jaxbdg.api.arguments import lists_its_arguments
from jaxbdg.api.at_rest import TOLERANCE_AT_REST
from jaxbdg.periodic.quadrature import TIGHTEST
from jaxbdg.periodic.state import check_agreement
from jaxbdg.response.admittance import PlannedAdmittance, Responding
from jaxbdg.results.admittance import Admittance
from jaxbdg.stationary.traced import check_smooth_on_real_axis
from jaxbdg.system.junction import Junction, check_junction, numbers_of, untraced
from jaxbdg.system.nambu import to_nambu

_AT_ONCE = 512  # frequencies. It bears only on speed and memory.
_HOPELESS = 0.1  # a value with a larger relative error is NaN, which does not spoil the scale of a picture


@lists_its_arguments
@numpy_rules
def admittance(
    junction: Junction,
    frequencies: ArrayLike,
    *,
    filling: Mapping[int, float] | None = None,
    tolerance: float = TOLERANCE_AT_REST,
) -> Admittance:
    """The current that a weak alternating bias draws from each lead of a junction at rest.

    A bias U exp(-izt) on lead b draws `current[a]` = Y_ab U exp(-izt). Occupations do not relax, unless the leads have
    `dynes`. It has derivatives by the junction's numbers and by the frequencies, under `grad` and `jacfwd`.

    Args:
        junction: at its `mu` and `temperature`. If leads have their own, this is the steady state between them.
        frequencies: the angular frequencies z, of any shape. None may be 0. An imaginary part η > 0 gives each
            transition between undamped levels a line of the half width η. Without one, it is a pole.
        filling: {index: occupation} for levels of `bound_states(junction)`. The others are thermal.
        tolerance: the largest error of any Y_ab, relative to the smallest Y_aa at its frequency. It need not be below
            1e-10 of e² / ħ, or of the largest Y_ab. An `AccuracyWarning` tells if it could not be met.

    Returns:
        An `Admittance`, whose `values[a][b]` is Y_ab at each frequency, with the estimated `error`.

    Example:
        >>> import jaxbdg as jb
        >>> response = jb.admittance(jb.models.point_contact(0.9), 0.01)
        >>> round(float((response.values["L"]["L"] * 0.01).imag), 3)  # 1 / L of the Josephson inductance
        0.9
    """
    checked = check_junction(junction, any_size=not filling, traceable=True)
    z = checks.traceable(checks.numbers, "frequencies", frequencies)
    if is_hidden(z, numbers_of(checked)):
        raise TypeError(
            "admittance plans with its numbers, which jit and vmap hide. Call it outside them, or under grad."
        )
    plain, tolerance, known = (
        untraced(checked),
        checks.tolerance(tolerance, TIGHTEST),
        checks.plain_value("frequencies", z),
    )
    z, known = (z, known) if known.imag.any() else (z.real, known.real)
    _check_request(plain, known, filling)
    is_mirrored = known.real.ravel() < 0  # Y(-z*) = Y(z)*
    ordered = namespace(z).where(is_mirrored, -z.ravel().conj(), z.ravel()) + 0j
    planned, is_moving = checks.plain_value("frequencies", ordered), is_traced(numbers_of(checked), z)
    if is_moving:
        check_smooth_on_real_axis(checked, plain)
    chunks = []
    with serial_blas(), Progress(None, known.size, "frequencies") as progress:
        shared = Responding(plain, planned.real.max(), filling)
        for some in (slice(first, first + _AT_ONCE) for first in range(0, known.size, _AT_ONCE)):
            plan = PlannedAdmittance(shared, planned[some], tolerance)
            values, scales = plan.values, np.maximum(np.abs(plan.values).max(axis=(1, 2)), 1)
            values = np.where((plan.errors < _HOPELESS * scales)[:, None, None], values, complex(np.nan, np.nan))
            if is_moving:
                moving, is_good = plan.traced(checked, ordered[some]), plan.errors <= plan.allowed
                check_agreement((abs(moving - plan.values) / scales[:, None, None])[is_good], tolerance)
                values = with_derivatives_of(values, moving)
            chunks.append((values, plan.errors, plan.allowed))
            progress.advance(len(values))
    values, errors, allowed = (namespace(parts).concatenate(parts) for parts in zip(*chunks))
    if not (errors <= allowed).all():
        worst = int(np.nan_to_num(errors / allowed, nan=np.inf).argmax())
        checks.warn(
            f"The estimated error of the admittance is {errors[worst]:.1e} at the frequency "
            f"{known.ravel()[worst]:.9g}, above the {allowed[worst]:.1e} that the tolerance allows. It lies on a "
            "transition or a threshold, or is too low for rounding. Move it, give it an imaginary part, or raise "
            "tolerance."
        )
    values = namespace(values).where(is_mirrored[:, None, None], values.conj(), values)
    names = list(enumerate(plain.leads))
    by_leads = {a: {b: values[:, i, j].reshape(z.shape) for j, b in names} for i, a in names}
    return Admittance(*to_device((z, by_leads, errors.reshape(z.shape))))


def _check_request(junction: Junction, z: np.ndarray, filling: Mapping[int, float] | None) -> None:
    """Refuses what has no admittance."""
    if not junction.leads:
        raise ValueError("junction has no lead, and so no admittance. Attach one.")
    if not z.size:
        raise ValueError("frequencies is empty. Give at least one.")
    if (z.imag < 0).any():
        raise ValueError(
            "frequencies must not lie below the real axis. A bias goes as exp(-izt): take their conjugates."
        )
    if not z.all():
        raise ValueError(
            "frequencies holds 0, where a supercurrent makes the admittance infinite. Start from a small one, such as "
            "1e-4 of the gap."
        )
    if filling and to_nambu(junction).is_broadened:
        raise ValueError(
            "filling: dynes damps the levels, so a filled one is not at rest. Leave out dynes, and give the "
            "frequencies an imaginary part for the width of the lines."
        )
