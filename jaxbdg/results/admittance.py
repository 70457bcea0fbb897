"""What `admittance` returns."""

import equinox as eqx
from jaxtyping import Array, Complex, Float, Inexact

from jaxbdg.system.observables import summary


class Admittance(eqx.Module):
    """The linear response of a junction's currents to its biases, as `admittance` returns it.

    Attributes:
        frequencies: those that were given, whose shape all other arrays have.
        values: `values[a][b]` is Y_ab, in units of e² / ħ. A bias U exp(-izt) on lead b draws `current[a]` =
            Y_ab U exp(-izt). So an inductor has Y = i / (zL), and a capacitor -izC.
        error: the estimated largest error of any Y_ab.

    Example:
        >>> import jaxbdg as jb
        >>> response = jb.admittance(jb.models.point_contact(1.0, gap=0), [0.5])
        >>> round(float(response.values["L"]["L"][0].real * 3.14159), 3)  # one open channel conducts 2e² / h
        1.0
    """

    frequencies: Inexact[Array, "..."]
    values: dict[str, dict[str, Complex[Array, "..."]]]
    error: Float[Array, "..."]

    def __repr__(self) -> str:
        lines = [summary(f"values[{a!r}][{b!r}]", own) for a, row in self.values.items() for b, own in row.items()]
        return "\n  ".join(
            ["Admittance", summary("frequencies", self.frequencies), *lines, summary("error", self.error)]
        )
