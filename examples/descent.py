"""The optimisation loop of the examples."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
import optax
from tqdm import tqdm

import jaxbdg as jb

Outcome = TypeVar("Outcome", jb.Result, jb.Evolution)


def descend(
    evaluate: Callable[[jax.Array], tuple[tuple[jax.Array, Outcome], jax.Array]],
    start: np.ndarray,
    evaluations: int,
    goal: float,
    largest_step: float = 1.0,
) -> tuple[np.ndarray, Outcome]:
    """L-BFGS on `evaluate`, a jitted `jax.value_and_grad(loss, has_aux=True)` whose loss also returns its result.

    The line search is a Python loop, so that the solver is compiled only once.
    """
    optimiser = optax.scale_by_lbfgs(memory_size=20)
    update, state = jax.jit(optimiser.update), optimiser.init(start)
    best, lowest, direction, length = start, np.inf, 0 * start, 1.0
    with tqdm(range(evaluations), desc="optimising", disable=None) as bar:
        for _ in bar:
            trial = best - length * direction
            (loss, result), gradient = evaluate(trial)
            if not loss < lowest:
                length /= 3
                continue
            best, lowest, length, outcome = np.asarray(trial), float(loss), 1.0, result
            # The solver's own rough error costs nothing, and grows if the pulse leaves the range it was prepared for.
            bar.set_postfix(loss=f"{lowest:.2e}", error=f"{np.max(result.error):.0e}")
            if lowest < goal:
                break
            direction, state = update(gradient, state, best)
            direction *= np.sign(direction @ gradient)  # negative curvature would point it uphill
            direction /= max(1, np.linalg.norm(direction) / largest_step)
    if np.max(outcome.error) > 4 * outcome.settings["tolerance"]:
        print(f"The pulse has left the solver's range: its error may be {np.max(outcome.error):.0e}. Prepare again.")
    return best, outcome
