"""The CPU time of steady states and I-V curves."""

import time
from collections.abc import Callable

import jax
import numpy as np

import jaxbdg as jb
from jaxbdg.models import chain, dot, point_contact, rashba
from jaxbdg.pulses import Sine

BIASES = np.arange(1, 101) / 40
WIRE = rashba(20, hopping=15.0, spin_orbit=2.0, gap=0.2, mu=0.5, zeeman=0.1)
SHIBA = jb.Junction(  # a magnetic impurity on a superconductor, under a superconducting tip
    np.diag([-1.75, 1.75]),
    {name: jb.WideBandLead(gamma, 1, (0, 1), dynes=0.01) for name, gamma in (("L", 0.05), ("R", 2))},
    form="general",
    temperature=0.02,
)


def jacobian() -> jax.Array:
    """Of 24 points of a broadened contact, by its transmission, gap, temperature and broadening."""

    def currents(numbers: jax.Array) -> np.ndarray:
        contact = point_contact(numbers[0], gap=numbers[1], temperature=numbers[2], dynes=numbers[3])
        return jb.analysis.iv_curve(contact, np.linspace(0.3, 2.6, 24)).current

    return jax.block_until_ready(jax.jacfwd(currents)(np.array([0.7, 1.0, 0.05, 0.01])))


JOBS: dict[str, Callable[[], object]] = {
    "contact": lambda: jb.steady_state(point_contact(0.9), bias={"L": 0.1}),
    "contact, low bias": lambda: jb.steady_state(point_contact(0.99), bias={"L": 0.002}),
    "chain": lambda: jb.steady_state(chain(21, gamma=2.0), bias={"L": 0.5}),
    "wire": lambda: jb.steady_state(WIRE, bias={"L": 0.15}),
    "Shapiro step": lambda: jb.steady_state(point_contact(0.8), bias={"L": 0.45 + Sine(0.5, 0.9)}),
    "two frequencies": lambda: jb.steady_state(point_contact(0.6), bias={"L": 0.8 + Sine(0.3, 0.5**0.5)}),
    "their harmonics": lambda: jb.steady_state(point_contact(0.6), bias={"L": 0.8 + Sine(0.3, 0.5**0.5)}).harmonics,
    "I-V, contact": lambda: jb.analysis.iv_curve(point_contact(0.9), BIASES),
    "I-V, dot": lambda: jb.analysis.iv_curve(dot(), BIASES),
    "I-V, microwaves": lambda: jb.analysis.iv_curve(point_contact(0.9), BIASES, bias={"L": Sine(0.5, 0.9)}),
    "dI/dV, contact": lambda: jb.analysis.iv_curve(point_contact(0.9), BIASES).conductance,
    "8 quanta": lambda: jb.analysis.iv_curve(
        point_contact(0.5, dynes=0.02, temperature=0.05), [0.77], bias={"L": Sine(1.5, 0.1792)}
    ),
    "Shiba state": lambda: jb.analysis.iv_curve(SHIBA, [1.3], bias={"L": Sine(0.2, 0.1)}),
    "first Jacobian": jacobian,
    "next Jacobian": jacobian,
    "first slope of a dot's state": lambda: jax.block_until_ready(
        jax.jacfwd(lambda level: jb.steady_state(dot(level=level), bias={"L": 0.8}).density)(0.2)
    ),
}

if __name__ == "__main__":
    JOBS["contact"]()  # loads SciPy
    for name, job in JOBS.items():
        start = time.process_time()
        job()
        print(f"{name}: {time.process_time() - start:.2g} s", flush=True)
