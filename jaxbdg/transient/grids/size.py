"""A guess of a run's size before any work is done, and the refusal of one that passes the user's limits."""

from jaxbdg._util.machine import COMPLEX, in_gigabytes, usable_memory
from jaxbdg.stationary.mesh import least_rows
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.options import Options

_COLUMNS_PER_EDGE, _COLUMNS_PER_PORT = 8, 20  # of the contour's Gram matrix, as found at the default tolerance

# The guess of the host's memory, with working copies.
_SAMPLES_PER_POLE = 4  # of the correlation that the contour method fits
_COPIES_OF_ROWS = 12  # arrays of the states of two meshes
_COPIES_OF_OUTPUTS = 30  # arrays of a few observables for each site, at the nodes around an output time
_COPIES_OF_AMPLITUDES, _COMPARED = 100, 10  # the same for single states, and the further times that are compared
_BYTES_PER_STEP = 1000  # for the drive's table


def contour_columns(system: OpenSystem) -> int:
    """A guess, before anything is fitted, of the contour's rows and the columns of its Gram matrix."""
    edges = sum(len(lead.spectrum.edges) for lead in system.reservoirs)
    return 2 * system.size + _COLUMNS_PER_EDGE * edges + _COLUMNS_PER_PORT * len(system.contacts)


def too_many_steps(grids: Grids, options: Options) -> str | None:
    """The user's limit on the steps, if these grids would pass it, and how to lift it."""
    if (steps := grids.steps.count) > options.max_steps:
        return (
            f"{steps:,} time steps of up to {grids.steps.largest:.3g}, and the limit is {options.max_steps:,}. Raise "
            "max_steps, or shorten the run"
        )
    return None


def passed_limit(system: OpenSystem, grids: Grids, outputs: int, options: Options) -> str | None:
    """The same for all limits of a Cayley method. Its rows are only guessed."""
    # The size of single states is known once their levels are: see `too_many_amplitudes`.
    if (too_many := too_many_steps(grids, options)) or options.traits.keeps_phases:
        return too_many
    is_contour, amplitudes = options.method == "contour", system.size + len(system.contacts)
    rows = contour_columns(system) if is_contour else options.states or least_rows(system, grids.mesh)
    if too_many := too_many_rows(rows, options):
        return too_many
    size = COMPLEX * rows * amplitudes * (_SAMPLES_PER_POLE * amplitudes if is_contour else _COPIES_OF_ROWS)
    size += COMPLEX * _COPIES_OF_OUTPUTS * outputs * (2 * system.center + 4) + _BYTES_PER_STEP * grids.steps.count
    remedy = "Ask for fewer times or a shorter run"
    return too_much_memory(size, f"{rows:,} rows and {outputs:,} output times", remedy, options)


def too_many_amplitudes(amplitudes: int, states: int, outputs: int, options: Options) -> str | None:
    """The same for the memory of single states, each of which has so many amplitudes on the center and the levels."""
    size = COMPLEX * _COPIES_OF_AMPLITUDES * (outputs + _COMPARED) * amplitudes * states
    remedy = "Ask for fewer times, give max_energy or fewer packets"
    return too_much_memory(size, f"{states:,} states and {outputs:,} output times", remedy, options)


def too_much_memory(size: float, purpose: str, remedy: str, options: Options) -> str | None:
    """The same for so many bytes."""
    if size > (available := memory_limit(options)):
        return (
            f"about {in_gigabytes(size)} for {purpose}, and the limit is {in_gigabytes(available)}. {remedy}, or raise "
            "max_memory (in bytes)"
        )
    return None


def too_many_rows(rows: int, options: Options) -> str | None:
    """The same for the rows alone, which is asked again once they have been made."""
    if rows > options.max_rows:
        return f"at least {rows:,} rows, and the limit is {options.max_rows:,}. Raise max_rows, or shorten the run"
    return None


def memory_limit(options: Options) -> float:
    """The bytes that a run may take on the host."""
    return options.max_memory or usable_memory()
