"""Laboratory units, for energies in µeV. Multiply by one on the way in, and divide by it on the way out.

The energies are `ueV` and `meV`, the bias `uV`, the times `ns` and `ps`, the temperature `mK` and the current `nA`. A
circuit's elements are in `ohm`, in `farad`, `pF` or `fF`, and in `henry`, `nH` or `pH`. An admittance is in 1 / `ohm`.
`GHz` is a frequency in cycles, as on a generator's dial, so it includes the 2π.

Example:
    >>> from jaxbdg.units import GHz, ns
    >>> round(10 * GHz, 2)  # the energy of a photon in µeV, and the angular frequency that a pulse takes
    41.36
    >>> round(1 / ns, 4)  # one unit of time, in ns
    0.6582
"""

import math

__all__ = ["GHz", "fF", "farad", "henry", "mK", "meV", "nA", "nH", "ns", "ohm", "pF", "pH", "ps", "uV", "ueV"]

# Exact in the SI.
_PLANCK, _CHARGE, _BOLTZMANN = 6.62607015e-34, 1.602176634e-19, 1.380649e-23

_JOULE = 1e6 / _CHARGE
_SECOND = 2 * math.pi / (_PLANCK * _JOULE)

ueV: float = 1.0
meV: float = 1e3
uV: float = 1.0
ns: float = 1e-9 * _SECOND
ps: float = 1e-12 * _SECOND
GHz: float = 2 * math.pi / ns  # of cycles, as on a generator's dial: the 2π is included
mK: float = 1e-3 * _BOLTZMANN * _JOULE
nA: float = 1e-9 / (_CHARGE * _SECOND)
ohm: float = 1e-3 * uV / nA
farad: float = _SECOND / ohm
pF: float = 1e-12 * farad
fF: float = 1e-15 * farad
henry: float = _SECOND * ohm
nH: float = 1e-9 * henry
pH: float = 1e-12 * henry
