"""The current at rest for many phases of one lead. They only turn its self-energy, and share the rest."""

import numpy as np
from jaxtyping import Float

from jaxbdg._util.arrays import serial_blas
from jaxbdg.leads.reservoir import reservoir
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.resolvent import Resolvent
from jaxbdg.stationary.thermal import LOOSEST_SUM, frequencies
from jaxbdg.system.junction import Junction
from jaxbdg.system.nambu import charges, to_nambu

# No level is looked for, so two sums are compared. Each has an accuracy, in units of the tolerance, and a finest
# detail, in units of the energy scale. A level between the details sets them apart, and a lower one counts as 0.
_SUMS = (1e-2, 1e-6), (1e-3, 1e-8)


def supercurrents(
    junction: Junction, lead: str, phases: Float[np.ndarray, " phases"], tolerance: float
) -> Float[np.ndarray, " phases"]:
    """The current from `lead` with each of the `phases` added to its gap.

    NaN stands where the thermal sums alone cannot tell, and the levels have to be found.
    """
    nambu = to_nambu(junction)
    if not nambu.is_thermal or nambu.is_point_contact or nambu.electrodes.get(lead):
        return np.full(len(phases), np.nan)
    with serial_blas():
        system = OpenSystem(nambu, [reservoir(each, splits_ends=False) for each in nambu.leads])
        resolvent, ports = Resolvent(system, system.no_states()), system.ports[nambu.lead_names.index(lead)]
        rules = (
            frequencies(system, finest * nambu.unit, share * min(tolerance, LOOSEST_SUM)) for share, finest in _SUMS
        )
        rough, fine = (nambu.degeneracy * _summed(resolvent, ports, phases, *rule) for rule in rules)
    return np.where(np.abs(fine - rough) <= tolerance * nambu.unit, fine, np.nan)


def _summed(
    resolvent: Resolvent,
    ports: slice,
    phases: Float[np.ndarray, " phases"],
    heights: Float[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
) -> Float[np.ndarray, " phases"]:
    """T Σ_n Im tr τ_z [Σ, G] / 2 on the lead's contact, over both signs of the frequency."""
    closed, sigma = resolvent.closed(1j * heights), resolvent.self_energy(1j * heights)
    sign, currents = np.zeros(closed.shape[-1]), []
    sign[ports] = charges(ports.stop - ports.start)
    for turn in np.exp(0.5j * np.outer(phases, sign)):
        turned = turn[:, None] * sigma * turn.conj()
        green = np.linalg.solve(np.eye(len(sign)) - closed @ turned, closed)
        currents.append(weights @ np.einsum("kab,kba,ab->k", turned, green, sign[:, None] - sign).imag)
    return np.array(currents)
