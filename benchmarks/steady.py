"""The CPU time of steady states and I-V curves."""

import time
from collections.abc import Callable

import numpy as np

import jaxbdg as jb
from jaxbdg.models import chain, dot, point_contact, rashba
from jaxbdg.pulses import Sine

BIASES = np.arange(1, 101) / 40
WIRE = rashba(20, hopping=15.0, spin_orbit=2.0, gap=0.2, mu=0.5, zeeman=0.1)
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
}

if __name__ == "__main__":
    JOBS["contact"]()  # loads SciPy
    for name, job in JOBS.items():
        start = time.process_time()
        job()
        print(f"{name}: {time.process_time() - start:.2g} s", flush=True)
