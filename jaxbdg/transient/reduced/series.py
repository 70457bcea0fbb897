"""The series of ever better models of one run, and a guess of what they cost before any is made.

Each rung has its own random snapshots, denser energies, more directions, a lower threshold and a finer Fermi function
than the one before it. So whatever one model gets wrong, the next gets less wrong, and in another way.

The numbers here were found on disordered strips. They bear on how many rungs a run climbs, since its error is measured.
"""

import math

import numpy as np

from jaxbdg._util.machine import COMPLEX
from jaxbdg._util.progress import Progress
from jaxbdg.drive.survey import Survey
from jaxbdg.transient.grids.size import too_much_memory
from jaxbdg.transient.options import Options
from jaxbdg.transient.reduced.model import Bases, Model, make_model
from jaxbdg.transient.reduced.ports import Ports
from jaxbdg.transient.reduced.ranges import Range
from jaxbdg.transient.reduced.reference import Reference, circle_for, fermi_poles
from jaxbdg.transient.reduced.snapshots import Sampling, energies, take_snapshots

# The first rung.
_THRESHOLD, _FERMI = 0.03, 0.01  # of the tolerance: the least singular value, and the error of the Fermi function
_FINEST, _SLOPE = 3.0, 0.06  # of the spacing of the energies. The first is in 1 / the length of the run.
_PORTS_PER_SEEN, _PORTS_PER_REACHED = 12, 8  # for each direction beyond two
_LOWEST = 1e-7  # of the energy scale: at T = 0, a level below this counts as half filled
# From one rung to the next.
_TIGHTER, _DENSER = 4, 1.2
_MOST_LOWERED = 100  # beyond this factor on the lowest energy, a zero mode would leave the source no digits
_FULL, _MORE = 0.35, 1.5  # a model with more than this share of the snapshots is made again, from so many times more
_LARGEST = 3000  # model. Each of its steps would take seconds.

# The guess of a model's size, of its memory with working copies, and of its cost in multiplications.
_SIZE, _SIZE_POWER, _PER_VARYING, _SWINGS = 1.1, 1.25, 0.7, 100
_SNAPSHOT_COPIES, _OVERLAP_COPIES, _TABLE_COPIES = 2, 6, 10
_PER_SIZE, _PER_STEP, _SET_UP = 6, 4, 1e10  # snapshots for each of m, products in all runs' step, and compilation


class Series:
    """The models of one junction, for drives within one range. Each is made once, when it is first asked for."""

    def __init__(self, ports: Ports, drive: Range, surveyed: Survey, options: Options) -> None:
        self._ports, self._drive, self._surveyed, self._options = ports, drive, surveyed, options
        self._models: dict[int, Model] = {}
        self._more = 1.0  # directions than usual, as earlier models have needed

    def model(self, rung: int) -> Model:
        if rung not in self._models:
            self._models[rung] = self._made(rung)
        return self._models[rung]

    def passed_limit(self, rung: int) -> str | None:
        """The limit that this rung is guessed to pass, and how to keep within it, or None."""
        ports, sampling, (heights, _) = self._ports, self._sampling(rung), self._poles(rung)
        known = max(self._models, default=None)
        size = _guessed_size(ports, self._surveyed) if known is None else self._models[known].count
        size = math.ceil(size * _DENSER ** (rung - (known or 0)))
        count, orbitals, circle = len(energies(ports.system, self._drive, sampling)[0]), ports.system.size, circle_for(ports)
        matrices = len(circle.points) * (3 + len(self._drive.low)) * (1 + len(ports.targets.scales))
        numbers = _SNAPSHOT_COPIES * orbitals * (count * (sampling.seen + sampling.reached) + len(ports))
        numbers += _OVERLAP_COPIES * count**2 * sampling.seen * sampling.reached + _TABLE_COPIES * matrices * size**2
        numbers += len(heights) * (len(ports) ** 2 + 2 * len(circle.points) * len(ports.turning) ** 2)
        purpose = f"a model of about {size:,} states, from {len(ports):,} orbitals that are driven or observed"
        remedy = "Drive or observe fewer, raise tolerance, shorten the run"
        if size > _LARGEST:
            return f"hours for {purpose}. {remedy}, or weaken the drive"
        return too_much_memory(COMPLEX * numbers, purpose, remedy, self._options)

    def _poles(self, rung: int) -> tuple[np.ndarray, np.ndarray]:
        """The Fermi function of a rung. A wide band has states at all energies, whose weight falls as their square."""
        system, tighter = self._ports.system, _TIGHTER**rung
        accuracy = _FERMI * min(self._options.tolerance, Options.tolerance) / tighter
        highest = max(system.fastest + self._surveyed.amplitude, system.nambu.unit, 10 * system.nambu.temperature)
        highest /= np.sqrt(accuracy) if self._ports.white.any() else 1
        lowest = _LOWEST * system.nambu.unit / min(tighter, _MOST_LOWERED)
        return fermi_poles(system.nambu.temperature, lowest, highest, accuracy)

    def _sampling(self, rung: int) -> Sampling:
        ports, denser, more = self._ports, _DENSER**rung, self._more * _DENSER ** (rung / 2)
        finest = _FINEST / max(self._surveyed.end, 1 / ports.system.nambu.unit)
        seen = math.ceil(more * (2 + min(len(ports.seen), len(ports.driven)) // _PORTS_PER_SEEN))
        reached = math.ceil(more * (2 + min(len(ports.driven), _PORTS_PER_REACHED * 4 * seen) // _PORTS_PER_REACHED))
        return Sampling(finest / denser, _SLOPE / denser, _slow(ports, self._surveyed) + finest, seen, reached, rung)

    def _made(self, rung: int) -> Model:
        """One model. Its snapshots must be several times as many as its states, or they may have missed some."""
        ports, drive, (heights, weights) = self._ports, self._drive, self._poles(rung)
        threshold, reference = _THRESHOLD * self._options.tolerance / _TIGHTER**rung, None
        while True:
            sampling = self._sampling(rung)
            solves = len(energies(ports.system, drive, sampling)[0]) + 3 * len(heights) + len(circle_for(ports).points)
            with Progress(self._options.progress, solves, f"model {len(self._models) + 1}: sampling") as progress:
                reference = reference or Reference(ports, heights, weights, progress.advance)
                seen, reached = take_snapshots(reference, drive, sampling, progress.advance)
                bases = Bases(ports, seen, reached, threshold)
                is_enough = bases.size <= _FULL * len(seen.energies) or sampling.seen >= 2 * len(ports.seen)
                self._more *= 1 if is_enough else _MORE
                if is_enough or self.passed_limit(rung):
                    model = make_model(bases, reference, drive, progress.advance)
                    import os
                    if os.environ.get("V"): print(f"rung {rung} poles {len(heights)} snaps {len(seen.energies)} {len(reached.energies)} M {bases.size} guess {_guessed_size(ports, self._surveyed):.0f}", __import__("time").process_time(), flush=True)
                    return model


def reduced_cost(ports: Ports, drive: Survey) -> float:
    """A guess of the multiplications that a run takes with two models."""
    size, system = _guessed_size(ports, drive), ports.system
    snapshots = _PER_SIZE * size
    of_model = snapshots**2 * (system.size + _PER_SIZE * snapshots) + _PER_SIZE * system.size * len(ports) * snapshots
    return _SET_UP + 2 * of_model + _PER_STEP * size**3 * drive.end * max(system.reach, _slow(ports, drive))


def _slow(ports: Ports, drive: Survey) -> float:
    """The sum of the gap, the temperature and the energies of the drive: within it, the Fermi sea is stirred."""
    nambu = ports.system.nambu
    return nambu.unit * nambu.has_pairing + nambu.temperature + drive.amplitude + drive.frequency


def _guessed_size(ports: Ports, drive: Survey) -> float:
    """It grows with the channels, with what varies, and with the swings of the slow energies within the run."""
    channels, varying = min(len(ports.seen), len(ports.driven)), len(ports.turned) + (len(ports.driven) > len(ports.seen))
    swings = _slow(ports, drive) * drive.end
    return _SIZE * channels**_SIZE_POWER * (1 + _PER_VARYING * varying) * np.sqrt(1 + swings / _SWINGS)
