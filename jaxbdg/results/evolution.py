"""What `evolve` returns: single states in time, and the gate that they make."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, dagger, known_value, namespace, numpy_rules, to_device, to_host
from jaxbdg._util.callbacks import notify_host
from jaxbdg.results.drawing import Units, axis_units, draw_lines
from jaxbdg.results.fidelity import MOST_LEAKING, leaking_fidelity, sea_bound
from jaxbdg.results.gates import MOST_MODES, many_body_gate, mean_fidelity
from jaxbdg.results.record import Record, Stamped, scale_of, times_of
from jaxbdg.system.observables import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WITHOUT_SEA = 2  # tolerances, by which a fidelity may be off as any weight may
_UNITARY = 1e-6  # a target that is typed with fewer digits would cap the fidelity


class Sea(NamedTuple):
    """The way from an evolution to the run of its Fermi sea. It is no leaf, so copies and JAX's pytrees lack it."""

    among: Callable[[tuple[int, ...]], AnyArray]  # gives the c of `fidelity` among these levels
    typical: "Evolution | None" = None  # of a solver's prepared drive, which decides where the leakage is hidden
    warn: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def with_sea(evolution: "Evolution", sea: Sea) -> "Evolution":
    """The evolution, whose fidelity now holds for any leakage."""
    vars(evolution)["_sea"] = sea
    return evolution


def _tell_of_sea(excess: Float[np.ndarray, "..."]) -> None:
    """Runs on the host, with the most that a program's fidelities lack, in tolerances."""
    if (excess > _WITHOUT_SEA).any():
        checks.warn(
            f"fidelity: these levels leak so much that the Fermi sea may change it by {excess.max():.0f} times the "
            "tolerance. Call prepare_evolution with a drive that leaks as much, or ask outside jit and vmap."
        )


class Evolution(eqx.Module, Stamped):
    """Single states in time, as `evolve` returns them. Those of an ensemble or a sweep have further axes in front.

    Attributes:
        times: the output times.
        propagator: (times, levels, states), the overlap of level n with state m. The levels are those of
            `bound_states`, with its phases, and their tails turn along with the leads' condensates.
        u, v: (times, states, sites), the electron and the hole amplitudes on the center.
        leakage: (times, states), the weight that is in no level: in the continuum, or absorbed by Dynes broadening.
        energies: of the levels onto which the propagator projects.
        error: the estimated largest error of any amplitude, at each time.
        record: holds the junction and the settings. Read those through `junction` and `settings`.
        form: that of the junction.
        starts_in_levels: whether the states are the junction's levels, and not wave packets.

    Example:
        >>> import jaxbdg as jb
        >>> evolution = jb.evolve(jb.models.dot(), [0.0, 5.0], gate={0: jb.pulses.Sine(0.2, 1.09)})
        >>> evolution.propagator.shape, evolution.u.shape, bool(evolution.error.max() < 1e-3)
        ((2, 2, 2), (2, 2, 1), True)
    """

    times: Float[Array, "... times"]
    propagator: Complex[Array, "... times levels states"]
    u: Complex[Array, "... times states sites"]
    v: Complex[Array, "... times states sites"]
    leakage: Float[Array, "... times states"]
    energies: Float[Array, "... levels"]
    error: Float[Array, "... times"]
    record: Record = eqx.field(static=True)
    form: str = eqx.field(static=True)
    starts_in_levels: bool = eqx.field(static=True)
    _stamp: Any = None  # see `record`

    def __repr__(self) -> str:
        names = "times", "propagator", "u", "v", "leakage", "error"
        return "\n  ".join([self._title(), *(summary(name, getattr(self, name)) for name in names)])

    @numpy_rules
    def gate(
        self, levels: int | Sequence[int] | None = None, *, rotating: bool = False
    ) -> Complex[Array, "*batch states states"]:
        """The gate on the many-body states of some levels. It works under `jit`, `grad` and `vmap`.

        By default those are the four states of the lowest level: the ground state, the excited pair, spin up and spin
        down. In the general form the two lowest upper levels take the place of the two spins. All other levels count as
        leakage. That leaves a mixture: the gate is its unitary part, shortened by what the states lose on average.

        Args:
            levels: the indices of upper levels in `energies`. With more of them, the states with an even number of
                quasiparticles come first, and among those the fewer and the lower ones.
            rotating: whether to take out each level's own phase exp(-iEt), so that a junction at rest does nothing.

        Returns:
            (times, states, states), the amplitude from each column's state to each row's. Its global phase has no
            meaning, and makes the largest entry of the first column real and positive.
        """
        chosen = self._with_partners(levels)
        propagator = self._turns(rotating)[..., chosen, None] * self._among(chosen)
        return to_device(many_body_gate(propagator, self.form == "singlet"))

    @numpy_rules
    def fidelity(
        self,
        target: ArrayLike,
        qubit: Literal["pair", "spin"] = "pair",
        levels: int | Sequence[int] | None = None,
        *,
        rotating: bool = False,
    ) -> Float[Array, "*batch"]:
        """The mean of <ψ| target† ρ target |ψ> over all pure states ψ of a qubit, where ρ is the state that ψ becomes.

        All other levels and the continuum start as the junction's, and are traced out. Where the leakage is so large
        that their filling matters, they are run too, at the cost of a `simulate`. Under `jit` and `vmap` the drive that
        the solver was prepared with decides that.

        Args:
            target: the unitary that is wanted: 2 x 2 for one qubit, or of the size of the whole `gate`.
            qubit: "pair" for the even states, which are the ground state and the excited pair, or "spin" for the odd
                ones, with one quasiparticle.
            levels, rotating: as for `gate`.

        Returns:
            The fidelity at each time. Its error is up to about twice the tolerance.

        Raises:
            ValueError: if it needs that run, and JAX has rebuilt the evolution, or there are over four quasiparticles.
        """
        if qubit not in ("pair", "spin"):
            raise ValueError(f"qubit must be 'pair' or 'spin', got {qubit!r}.")
        chosen, wanted = self._with_partners(levels), checks.traceable(checks.numbers, "target", target)
        modes = len(chosen) * self._spins // 2
        size, half = 2**modes, 2 ** (modes - 1)
        if wanted.shape not in ((half, half), (size, size)):
            raise ValueError(f"target must be {half} x {half}, or {size} x {size} for all states, got {wanted.shape}.")
        known = known_value(wanted)
        if known is not None and np.abs(dagger(known) @ known - np.eye(len(known))).max() > _UNITARY:
            raise ValueError("target must be unitary. Normalise it, as in np.array([[1, -1j], [-1j, 1]]) / np.sqrt(2).")
        first = 0 if qubit == "pair" else size - len(wanted)
        sea = self._sea_among(chosen, len(wanted), may_run=modes <= MOST_LEAKING)
        if modes > MOST_LEAKING:
            states = slice(first, first + len(wanted))
            return to_device(mean_fidelity(to_host(self.gate(levels, rotating=rotating))[..., states, states], wanted))
        turns, propagator = self._turns(rotating)[..., chosen, None], self._among(chosen)
        sea = None if sea is None else turns * sea * dagger(turns)
        embedded = namespace(wanted).pad(wanted, (first, size - first - len(wanted)))
        return to_device(leaking_fidelity(turns * propagator, sea, embedded, self.form == "singlet"))

    def plot(
        self, what: str = "weights", state: int = 0, *, ax: "Axes | None" = None, units: Units = None, **style: Any
    ) -> "Axes":
        """Draw the weights of one state against time, or the leakage of all.

        Args:
            what: "weights" of the state in each level, its "electrons" or "holes" on each site, "leakage" or "error".
            state: the index of the level in which it started, or of its wave packet.
            ax, units, **style: as for `Result.plot`.

        Returns:
            The axes.
        """
        times, state = times_of(self), checks.index("state", state, self.leakage.shape[-1], "state")
        choices = {
            "weights": ("weight", "level", np.abs(self.propagator[..., state]) ** 2),
            "electrons": ("|u|²", "site", np.abs(self.u[:, state]) ** 2),
            "holes": ("|v|²", "site", np.abs(self.v[:, state]) ** 2),
            "leakage": ("leakage", "state", self.leakage),
            "error": ("estimated error", "", self.error),
        }
        if what not in choices:
            raise ValueError(f"what must be one of {list(choices)}, got {what!r}.")
        return draw_lines(times, *choices[what], ax, axis_units(units, scale_of(self)), style)

    @property
    def _spins(self) -> int:
        """The quasiparticles of one upper level."""
        return 2 if self.form == "singlet" else 1

    def _among(self, chosen: Int[np.ndarray, " chosen"]) -> Complex[AnyArray, "*batch chosen chosen"]:
        """The propagator among some levels."""
        return to_host(self.propagator)[..., chosen[:, None], chosen]

    def _turns(self, rotating: bool) -> Inexact[AnyArray, "... levels"]:
        """The factor exp(iEt) on each level in the rotating frame, or else 1."""
        if not rotating:
            return np.ones(self.energies.shape[-1])
        angles = to_host(self.times)[..., None] * to_host(self.energies)[..., None, :]
        return namespace(angles).exp(1j * angles)

    def _sea_among(self, chosen: Int[np.ndarray, " chosen"], states: int, may_run: bool) -> AnyArray | None:
        """The c of `fidelity` among some levels, or None if a fidelity on so many states can do without it."""
        sea: Sea | None = vars(self).get("_sea")

        def excess(evolution: Evolution) -> Any:
            bound = sea_bound(evolution._among(chosen), to_host(evolution.error), self._spins, states)
            return bound.max() / self.record.settings["tolerance"]

        known = known_value(own := excess(self))
        if sea and may_run and (excess(sea.typical or self) if known is None else known) > 1:
            return sea.among(tuple(chosen.tolist()))
        if known is None and (sea is None or sea.warn):
            notify_host(_tell_of_sea, own.astype("float32"))  # the caller may have turned double precision off
        elif known is not None and known > _WITHOUT_SEA:
            remedy = (
                "Ask the original evolution, before jax.tree.map or inside the function under jit or vmap"
                if may_run
                else f"Name levels with at most {MOST_LEAKING} quasiparticles"
            )
            raise ValueError(f"fidelity: these levels leak so much that it depends on the Fermi sea. {remedy}.")
        return None

    def _with_partners(self, levels: int | Sequence[int] | None) -> np.ndarray:
        """The indices of the upper levels that the argument `levels` names, followed by those of their partners."""
        count, states = self.propagator.shape[-2:]
        if not self.starts_in_levels or count != states:
            raise ValueError(
                "A gate needs states that start in the junction's levels, and as many levels to end in. Leave out "
                "initial, and give a target with as many levels as the junction."
            )
        spins, upper = self._spins, range((count + 1) // 2, count)
        if levels is None:
            chosen = list(upper[: 2 // spins])
        else:
            listed = levels if isinstance(levels, Sequence | np.ndarray) else [levels]
            chosen = sorted(checks.index("levels", level, count, "level") for level in listed)
        if not chosen or len(set(chosen) & set(upper)) < len(chosen) or spins * len(chosen) > MOST_MODES:
            raise ValueError(
                f"levels must name from 1 to {MOST_MODES // spins} different upper levels, among {list(upper)!r:.60}, "
                f"got {chosen}. Their particle-hole partners are taken with them."
            )
        return np.append(chosen, count - 1 - np.array(chosen))
