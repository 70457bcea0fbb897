"""The series of ever better models of one run, and a guess of what they cost before any is made.

Each rung has its own random snapshots, denser energies, a lower threshold and a finer Fermi function
than the one before it. So whatever one model gets wrong, the next gets less wrong, and in another way.

The numbers here were found on disordered strips. They bear on how many rungs a run climbs, since its error is measured.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from jaxbdg._util.machine import COMPLEX
from jaxbdg._util.progress import Progress
from jaxbdg.drive.survey import Survey
from jaxbdg.stationary.fermi_poles import poles_for
from jaxbdg.transient.grids.size import too_much_memory
from jaxbdg.transient.options import Options
from jaxbdg.transient.reduced.model import Bases, Model, make_model
from jaxbdg.transient.reduced.ports import Ports
from jaxbdg.transient.reduced.ranges import Range
from jaxbdg.transient.reduced.reference import Reference, circle_for
from jaxbdg.transient.reduced.snapshots import Nodes, Sampler, lay_nodes

# The first rung.
_THRESHOLD, _FERMI = 0.03, 0.01  # of the tolerance: the least singular value, and the error of the Fermi function
_FINEST, _SLOPE = 3.0, 0.06  # of the spacing of the energies. The first is in 1 / the length of the run.
_PORTS_PER_SEEN, _PORTS_PER_REACHED = 9, 6  # for each direction beyond two
_FEW_PORTS = 40  # with more, what lies below the threshold adds up as their root
_LOWEST = 1e-7  # of the energy scale: at T = 0, a level below this counts as half filled
# From one rung to the next.
_TIGHTER, _DENSER = 4, 1.2
_MOST_LOWERED = 100  # beyond this factor on the lowest energy, a zero mode would leave the source no digits
# Left and right snapshots for each state that is expected. A varying drive takes one more on the left.
_OVERSAMPLING = 3.0, 5.0
_FEWEST = 4  # the usual number of snapshots at a node, over the least
_FULL = 0.7  # states for each snapshot, at any energy: with more, the model is made again
_LARGEST = 3000  # model. Each of its steps would take seconds.

# The guess of a model's size, of its memory with working copies, and of its cost in multiplications.
_SIZE, _SIZE_POWER, _PER_VARYING, _SWINGS = 1.1, 1.25, 0.7, 100
_SNAPSHOT_COPIES, _OVERLAP_COPIES, _TABLE_COPIES = 2, 3, 10
_PER_SIZE, _PER_STEP, _SET_UP = 6, 4, 1e10  # snapshots for each of m, products in all runs' step, and compilation


class Series:
    """The models of one junction, for drives within one range. Each is made once, when it is first asked for."""

    def __init__(self, ports: Ports, drive: Range, surveyed: Survey, options: Options) -> None:
        self._ports, self._drive, self._surveyed, self._options = ports, drive, surveyed, options
        self._stirred: np.ndarray | None = None  # see `Sampler.seen`
        self._models: dict[int, Model] = {}
        self._finest = _FINEST / max(surveyed.end, 1 / ports.system.nambu.unit)
        self._slow = _slow(ports, surveyed) + self._finest
        channels = min(len(ports.seen), len(ports.driven))
        self._usual_counts = (
            2 + channels // _PORTS_PER_SEEN,
            2 + min(len(ports.driven), 4 * channels) // _PORTS_PER_REACHED,
        )
        self._threshold = _THRESHOLD * options.tolerance * np.sqrt(_FEW_PORTS / max(channels, _FEW_PORTS))
        # The last rung, its energies, and its states there.
        self._found: tuple[int, np.ndarray, np.ndarray] | None = None

    def model(self, rung: int) -> Model:
        if rung not in self._models:
            self._models[rung] = self._made(rung)
        return self._models[rung]

    def passed_limit(self, rung: int) -> str | None:
        """The limit that this rung is guessed to pass, and how to keep within it, or None."""
        ports, (heights, _) = self._ports, self._poles(rung)
        known = max(self._models, default=None)
        size = _guessed_size(ports, self._surveyed) if known is None else self._models[known].count
        size = math.ceil(size * _DENSER ** (rung - (known or 0)))
        (left, right), circle = self._counts(self._nodes(rung), rung).sum(axis=1).tolist(), circle_for(ports)
        matrices = len(circle.points) * (3 + len(self._drive.low)) * (1 + len(ports.targets.scales))
        numbers = _SNAPSHOT_COPIES * ports.system.size * (left + 2 * len(ports))
        numbers += _OVERLAP_COPIES * left * right * (1 + len(ports.matrices)) + _TABLE_COPIES * matrices * size**2
        numbers += len(heights) * (len(ports) ** 2 + 2 * len(circle.points) * len(ports.turning) ** 2)
        purpose = f"a model of about {size:,} states, from {len(ports):,} orbitals that are driven or observed"
        remedy = "Drive or observe fewer, raise tolerance, shorten the run"
        if size > _LARGEST:
            return f"hours for {purpose}. {remedy}, or weaken the drive"
        return too_much_memory(COMPLEX * numbers, purpose, remedy, self._options)

    def _poles(self, rung: int) -> tuple[np.ndarray, np.ndarray]:
        """The Fermi function of a rung."""
        system, tighter = self._ports.system, _TIGHTER**rung
        accuracy = _FERMI * min(self._options.tolerance, Options.tolerance) / tighter
        lowest = _LOWEST * system.nambu.unit / min(tighter, _MOST_LOWERED)
        return poles_for(system, lowest, accuracy, self._surveyed.amplitude)

    def _nodes(self, rung: int) -> Nodes:
        denser = _DENSER**rung
        return lay_nodes(self._ports.system, self._drive, self._finest / denser, _SLOPE / denser, self._slow)

    def _counts(self, nodes: Nodes, rung: int) -> Int[np.ndarray, "2 nodes"]:
        """How many left and right snapshots to take at each node.

        At first that follows from the ports. Later it is in proportion to the states that the last model had there.
        """
        usual = np.outer(self._usual_counts, np.ones(len(nodes.shares), int))
        if self._found is None:
            return usual
        found_at, energies, densities = self._found
        states = np.array([np.interp(nodes.energies.real, energies, density) for density in densities]) * nodes.shares
        oversampling = _OVERSAMPLING[0] + bool(self._drive.varying), _OVERSAMPLING[1]
        wanted = np.ceil(states * _DENSER ** (rung - found_at) * np.array(oversampling)[:, None]).astype(int)
        return np.maximum(wanted, np.maximum(usual // _FEWEST, 2))

    def _made(self, rung: int) -> Model:
        """One model. At every energy its snapshots must be well more than its states, or they may have missed some."""
        ports, nodes, (heights, weights) = self._ports, self._nodes(rung), self._poles(rung)
        threshold, reference = self._threshold / _TIGHTER**rung, None
        solves = 2 * len(nodes.shares) + 3 * len(heights) + len(circle_for(ports).points)
        while True:
            with Progress(self._options.progress, solves, f"making model {len(self._models) + 1}") as progress:
                reference = reference or Reference(ports, heights, weights, progress.advance)
                sampler = Sampler(reference, self._drive, nodes, self._slow, rung, progress.advance)
                counts = self._counts(nodes, rung)
                left = sampler.seen(counts[0], self._stirred)
                if self._stirred is None and self._drive.varying:
                    self._stirred = sampler.density(left)
                bases = Bases(ports, left, sampler.reached(counts[1], self._usual_counts[1]), threshold)
                del left
                states = np.array([_by_node(leverages, own) for leverages, own in zip(bases.leverages, counts)])
                self._found = rung, nodes.energies.real, _smoothed(states / nodes.shares)
                if _smoothed(states / counts).max() <= _FULL or self.passed_limit(rung):
                    return make_model(bases, reference, self._drive, progress.advance)


def _by_node(
    leverages: Float[np.ndarray, " snapshots"], counts: Int[np.ndarray, " nodes"]
) -> Float[np.ndarray, " nodes"]:
    """How many of a model's states lie at each node: the sum of the leverages of its snapshots."""
    return np.add.reduceat(leverages[: counts.sum()], np.cumsum(counts) - counts)


def _smoothed(values: Float[np.ndarray, "2 nodes"]) -> Float[np.ndarray, "2 nodes"]:
    """The mean of each value with those of the nodes beside it."""
    padded = np.pad(values, [(0, 0), (1, 1)], "edge")
    return (padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]) / 3


def reduced_cost(ports: Ports, drive: Survey) -> float:
    """A guess of the multiplications that a run takes with two models."""
    size, system = _guessed_size(ports, drive), ports.system
    snapshots = _PER_SIZE * size
    of_model = snapshots**2 * (system.size + _PER_SIZE * snapshots) + _PER_SIZE * system.size * len(ports) * snapshots
    return _SET_UP + 2 * of_model + stepping_cost(size, drive.end * max(system.reach, _slow(ports, drive)))


def stepping_cost(size: float, steps: float) -> float:
    """The multiplications in all runs of a model of this size, if the finest has so many steps."""
    return _PER_STEP * size**3 * steps


def _slow(ports: Ports, drive: Survey) -> float:
    """The sum of the gap, the temperature and the energies of the drive: within it, the Fermi sea is stirred."""
    nambu = ports.system.nambu
    return nambu.unit * nambu.has_pairing + nambu.temperature + drive.amplitude + drive.frequency


def _guessed_size(ports: Ports, drive: Survey) -> float:
    """It grows with the channels, with what varies, and with the swings of the slow energies within the run."""
    channels, varying = (
        min(len(ports.seen), len(ports.driven)),
        len(ports.turned) + (len(ports.driven) > len(ports.seen)),
    )
    swings = _slow(ports, drive) * drive.end
    return _SIZE * channels**_SIZE_POWER * (1 + _PER_VARYING * varying) * np.sqrt(1 + swings / _SWINGS)
