"""The current at rest for many phases of one lead. They only turn its self-energy, and share the rest."""

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg._util.progress import Progress
from jaxbdg._util.threads import in_parallel, serial_blas
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.sparse_green import factorised
from jaxbdg.stationary.sparse_sums import checked_rule
from jaxbdg.system.junction import Junction
from jaxbdg.system.nambu import charges, to_nambu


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
        system = OpenSystem.unsplit(nambu)
        ports = system.ports[nambu.lead_names.index(lead)]
        heights, weights, accuracy = checked_rule(system, tolerance)
        fine, rough = nambu.degeneracy * weights @ _terms(system, ports, phases, heights)
    return np.where(np.abs(fine - rough) / nambu.unit + accuracy <= tolerance, fine, np.nan)


def _terms(
    system: OpenSystem,
    ports: slice,
    phases: Float[np.ndarray, " phases"],
    heights: Float[np.ndarray, " n"],
) -> Float[np.ndarray, "n phases"]:
    """Im tr τ_z [Σ, G] / 2 on the lead's contact, for both signs of each frequency together.

    The center is solved once, between leads that only absorb. Without any, a level at 0 would take all its digits.
    """
    sigma, identity = system.self_energy(1j * heights), np.eye(len(system.contacts))
    absorbing = -1j * np.abs(system.self_energy(np.array([1j * system.nambu.unit]))).max() * identity
    reference, sign, currents = _on_contacts(system, heights, absorbing), np.zeros(len(identity)), []
    sign[ports] = charges(ports.stop - ports.start)
    for turn in np.exp(0.5j * np.outer(phases, sign)):
        turned = turn[:, None] * sigma * turn.conj()
        green = np.linalg.solve(identity - reference @ (turned - absorbing), reference)
        currents.append(np.einsum("kab,kba,ab->k", turned, green, sign[:, None] - sign).imag)
    return np.reshape(currents, (len(phases), len(heights))).T


def _on_contacts(
    system: OpenSystem, heights: Float[np.ndarray, " n"], sigma: Complex[np.ndarray, "M M"]
) -> Complex[np.ndarray, "n M M"]:
    """V G V† at these imaginary energies, under one self-energy."""
    contacts, sources = system.contacts[:, system.touched], np.asfortranarray(dagger(system.contacts))
    if not system.is_sparse:
        return system.contacts @ system.apply_green(1j * heights, np.tile(sigma, (len(heights), 1, 1)), sources)
    greens, center, embedded = [], [system.sparse.tocoo()], dagger(contacts) @ sigma @ contacts

    def at_height(height: float) -> Complex[np.ndarray, "M M"]:
        return contacts @ factorised(center, system.touched, 1j * height, embedded).solve(sources)[system.touched]

    with Progress(None, len(heights), "frequencies") as progress:
        for green in in_parallel(at_height, heights):
            greens.append(green)
            progress.advance(1)
    return np.array(greens)
