"""The single states at t = 0, and the levels onto which they are projected."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util import checks
from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem, States


class Kets(NamedTuple):
    """Some states as columns. Each is stationary in the junction without broadening, or lies wholly on the center."""

    energies: Float[np.ndarray, " states"]  # 0 for a wave packet
    amplitudes: Complex[np.ndarray, "size states"]  # on the center, then on the leads' end states
    overlaps: Complex[np.ndarray, "probes states"]  # with the followed levels, or with their pieces
    contacts: Complex[np.ndarray, "M states"]
    fields: Complex[np.ndarray, "M states"]  # of the whole leads


class Starts(NamedTuple):
    """What is propagated, and what it is projected on."""

    sharp: OpenSystem  # the junction without its broadening
    rows: Kets
    followed: Kets
    weights: Float[np.ndarray, " states"]  # <ψ|ψ> of each row
    are_packets: bool = False  # or else the rows are levels

    @property
    def all_kets(self) -> Kets:
        """The followed levels, and then the rows unless they are the same."""
        if self.rows is self.followed:
            return self.rows
        return Kets(*(np.concatenate(both, axis=-1) for both in zip(self.followed, self.rows)))


def check_packets(initial: Any, sites: int) -> Complex[np.ndarray, "states center"]:
    """The argument `initial` as the Nambu amplitudes of each wave packet."""
    wanted = f"two arrays (u, v) of the shape (states, {sites}), for the electrons and the holes on the center"
    if not isinstance(initial, tuple | list) or len(initial) != 2:
        raise TypeError(f"initial must be {wanted}. For electrons alone, give (u, 0 * u).")
    u, v = (checks.numbers(f"initial[{k}]", part) for k, part in enumerate(initial))
    if u.shape != v.shape or u.ndim != 2 or u.shape[1] != sites or not len(u):
        raise ValueError(f"initial must be {wanted}, got {u.shape} and {v.shape}. One packet is (u[None], v[None]).")
    return np.hstack([u, v])


def find_starts(
    initial: InitialState, packets: Complex[np.ndarray, "states center"] | None, max_energy: float
) -> Starts:
    """The rows are these wave packets, or else the junction's own levels up to `max_energy`.

    The `initial` state knows the followed levels. They come in pieces if they are damped, or another junction's.
    """
    if (pieces := initial.pieces) is None:
        sharp, levels = initial.system, initial.bound.mirrored.up_to(max_energy)
        followed, bras = _kets(sharp, levels, np.eye(len(levels)) + 0j), levels.amplitudes[:, : sharp.center].conj()
    else:
        sharp, bras = pieces.sharp, pieces.bras
        followed = _kets(pieces.owner, pieces.levels, pieces.overlaps_with_levels)
    if packets is not None:
        # The leads are empty. So the modes start at 0, as they do for a state that has no amplitude on any contact.
        amplitudes = np.pad(packets.T, [(0, sharp.size - sharp.center), (0, 0)])
        nothing = np.zeros((len(sharp.contacts), len(packets)), complex)
        rows = Kets(np.zeros(len(packets)), amplitudes, bras @ packets.T, nothing, nothing)
        return Starts(sharp, rows, followed, (np.abs(packets) ** 2).sum(axis=1), are_packets=True)

    has_target = pieces is not None and pieces.angles is not None
    _require_levels("target" if has_target else "junction", len(followed.energies), max_energy)
    rows = followed
    if pieces is not None and has_target:
        own = (find_bound(sharp) if initial.system.nambu.is_broadened else initial.bound).mirrored.up_to(max_energy)
        _require_levels("junction", len(own), max_energy)
        rows = _kets(sharp, own, pieces.overlaps_with(own))
    return Starts(sharp, rows, followed, np.ones(len(rows.energies)))


def _kets(system: OpenSystem, levels: States, overlaps: Complex[np.ndarray, "probes states"]) -> Kets:
    """Levels of this system as columns."""
    amplitudes = levels.amplitudes.T
    return Kets(levels.energies, amplitudes, overlaps, system.contacts @ amplitudes, system.full_fields(levels).T)


def _require_levels(name: str, count: int, max_energy: float) -> None:
    """Refuses the argument `name` if it has no level to follow."""
    if not count:
        raise ValueError(
            f"{name} has no bound states{' within max_energy' * (max_energy < np.inf)}, so there is no propagator "
            "among them. Give wave packets as initial=(u, v), or use simulate for the Fermi sea. A level inside the "
            "bands of a normal lead is a resonance, and is not bound."
        )
