"""A classical circuit on a lead, and what planning can tell of it before any run.

A circuit is part of the drive. Its source and its three elements are pulses on four controls, so its numbers reach the
compiled programs through the drive's table, and are traced, mapped and stored as any pulse's are. The voltage that it
answers with is found in each step: see `transient.circuits`.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, is_traced, known_value, namespace, to_host
from jaxbdg._util.callbacks import notify_host
from jaxbdg.pulses import Pulse, PulseLike, Step, as_pulse, describe

SOURCE = "source"
ELEMENTS = "conductance", "capacitance", "inverse inductance"  # all three are 0 where the element is absent
_CHANNEL = 1 / np.pi  # the conductance of one open channel, which stands for the junction's in a first guess


class Circuit(eqx.Module):
    """A current source, a resistor, a capacitor and an inductor in parallel, whose voltage U is a bias on one lead.

    With the flux θ = ∫U dt and the junction's current I = `current[lead]`,

        C dU/dt = source(t) - U / R - θ / L - (I(t) - I(0)).

    Up to t = 0, U = θ = 0, and the source carries just the current I(0) that flows at rest. A `bias` on the same lead
    adds to U, as a voltage source in series. With ħ = e = 1, a resistance of π is that of one open channel, and
    `jaxbdg.units` has ohms, farads and henries. All numbers may be traced.

    Args:
        lead: the name of the lead.
        resistance: R, or infinity for no resistor.
        capacitance: C, or 0 for no capacitor.
        inductance: L, or infinity for no inductor.
        source: the current, as a pulse, a number for a step at t = 0, or a function of t.

    Example:
        >>> import jaxbdg as jb
        >>> shunted = jb.Circuit("L", resistance=2.0, source=0.25)
        >>> float(jb.simulate(jb.models.dot(), [0.0], circuit=shunted).voltage["L"][0].round(3))  # all goes through R
        0.5
    """

    lead: str = eqx.field(static=True)
    resistance: Float[AnyArray, ""]
    capacitance: Float[AnyArray, ""]
    inductance: Float[AnyArray, ""]
    source: Pulse

    def __init__(
        self,
        lead: str,
        *,
        resistance: Any = math.inf,
        capacitance: Any = 0.0,
        inductance: Any = math.inf,
        source: PulseLike = 0.0,
    ) -> None:
        if not isinstance(lead, str):
            raise TypeError(f"lead must be the name of one lead, such as 'L', got {lead!r:.80}. Give each its Circuit.")
        self.lead, self.source = lead, as_pulse(source, "source")
        self.resistance, self.capacitance, self.inductance = _checked(resistance, capacitance, inductance)
        _elements(self)

    def __repr__(self) -> str:
        numbers = {name: getattr(self, name) for name in ("resistance", "capacitance", "inductance", "source")}
        return f"Circuit({self.lead!r}, {', '.join(f'{name}={describe(own)}' for name, own in numbers.items())})"


def _checked(resistance: Any, capacitance: Any, inductance: Any) -> tuple[Float[AnyArray, ""], ...]:
    """R, C and L, each of which is within its range."""
    capacitance = to_host(checks.traceable(checks.number, "capacitance", capacitance, at_least=0))
    return _positive("resistance", resistance), capacitance, _positive("inductance", inductance)


def _positive(name: str, value: Any) -> Float[AnyArray, ""]:
    """A resistance or an inductance, which may be infinite."""
    known = known_value(value)
    if known is not None and known.shape == () and known == math.inf:
        return to_host(value)
    return to_host(checks.traceable(checks.number, name, value, above=0))


def _elements(circuit: Circuit) -> list[Float[AnyArray, ""]]:
    """1 / R, C and 1 / L. They are checked again, since JAX or an optimiser may have rebuilt the circuit.

    Under `jit` and `vmap` no error can be raised, and wrong ones become NaN.
    """
    resistance, capacitance, inductance = _checked(circuit.resistance, circuit.capacitance, circuit.inductance)
    if is_traced(capacitance):
        capacitance = _damped(capacitance, (capacitance == 0) & (resistance == math.inf))
    elements = [1 / resistance, capacitance, 1 / inductance]
    is_there = (elements[0] > 0) | (elements[1] > 0) | (elements[2] > 0)
    if (known := known_value(is_there)) is None:
        return [namespace(is_there).where(is_there, element, np.nan) for element in elements]
    if not known:
        raise ValueError(
            f"The circuit on {circuit.lead!r} has no element, so nothing sets its voltage. Give it a resistance, a "
            "capacitance or an inductance. A large resistance stands for an ideal current source."
        )
    return elements


@jax.custom_jvp
def _damped(capacitance: Float[AnyArray, ""], rings: Bool[AnyArray, ""]) -> Float[AnyArray, ""]:
    """The capacitance, whose derivative is refused where the first bit of it `rings` at an infinite frequency."""
    return capacitance


@_damped.defjvp
def _refusing(values: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    if (known := known_value(values[1])) is None:
        notify_host(_refuse_ringing, values[1])
    else:
        _refuse_ringing(known)
    return values[0], tangents[0]


def _refuse_ringing(rings: Bool[np.ndarray, "..."]) -> None:
    if rings.any():
        raise ValueError(
            "capacitance: without a resistor there is no derivative by it at 0, since the least of it rings with the "
            "inductor. Give the circuit a resistance, start from a small capacitance, or leave that one untraced."
        )


def circuit_pulses(given: Any) -> Iterator[tuple[str, str, Pulse]]:
    """The lead, the kind of control and the pulse of each part of the argument `circuit`."""
    circuits = [] if given is None else [given] if isinstance(given, Circuit) else given
    if not isinstance(circuits, list | tuple) or not all(isinstance(circuit, Circuit) for circuit in circuits):
        raise TypeError(f"circuit must be a jaxbdg.Circuit, or a list with one for each lead, got {given!r:.80}.")
    for place, circuit in enumerate(circuits):
        if any(other.lead == circuit.lead for other in circuits[:place]):
            raise ValueError(f"circuit: lead {circuit.lead!r} has two. Put all its elements into one Circuit.")
        yield circuit.lead, SOURCE, circuit.source
        for kind, value in zip(ELEMENTS, _elements(circuit)):
            yield circuit.lead, kind, Step(value)


class Elements(NamedTuple):
    """The plain numbers of one circuit."""

    conductance: float
    capacitance: float
    inverse_inductance: float

    def voltage_per_current(self, span: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."]:
        """About the most voltage that a unit of the source makes, if it lasts for this `span` of time."""
        return np.asarray(span / (self.capacitance + span * (self.conductance + _CHANNEL)))

    def modes(self, stiffness: float) -> np.ndarray:
        """The roots s of C s² + s / R + 1 / L + stiffness = 0, for a junction that draws `stiffness` · θ at once.

        After a jump the voltage moves as exp(st).
        """
        return np.roots([self.capacitance, self.conductance, self.inverse_inductance + stiffness])
