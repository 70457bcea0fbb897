"""One of the devices with tkwant 1.1, for large.py: `run_tkwant_strip.py NAME`. It runs in tkwant's environment.

The cavity is run in full, with tkwant's own refinement. A strip would take far longer, so a sample of its states is
timed. Its settings favour tkwant: it takes no states below -1, and 32 on each stretch of a band.
"""

import cmath
import json
import sys
from functools import partial
from typing import Any

from run_tkwant import CHARGE, PAIRING, kwant, kwantspectrum, loose_states, manybody, sampled, tinyarray, tkwant
from strips import DEVICES, Strip


def build(device: Strip) -> tuple[Any, Any]:
    """The system with one cell of the biased lead, and the operator of the electrons' current."""
    (length, width), sign = device.potential.shape, CHARGE if device.gap else 1
    lattice, system = kwant.lattice.square(norbs=2 if device.gap else 1), kwant.Builder()

    def biased(_to: Any, source: Any, time: float) -> Any:
        hopping = device.along[source.tag[1]] * cmath.exp(1j * device.bias * time)
        return tinyarray.array([[hopping, 0], [0, -hopping.conjugate()]]) if device.gap else hopping

    def fill(builder: Any, slices: range, onsite: Any) -> Any:
        for x in slices:
            for y in range(width):
                builder[lattice(x, y)] = onsite(x, y)
        builder[kwant.builder.HoppingKind((0, 1), lattice)] = -sign
        for ahead, behind in list(kwant.builder.HoppingKind((1, 0), lattice)(builder)):
            builder[ahead, behind] = float(device.along[ahead.tag[1]]) * sign
        return builder

    fill(system, range(-1, length), lambda x, y: float(device.level + device.potential[x, y] * (x >= 0)) * sign)
    system[((lattice(-1, y), lattice(0, y)) for y in range(width))] = biased
    for way, pairing in ((-1, 0), (1, device.gap * PAIRING if device.gap else 0)):
        lead, onsite = kwant.Builder(kwant.TranslationalSymmetry((way, 0))), device.level * sign + pairing
        system.attach_lead(fill(lead, range(1), lambda *_, onsite=onsite: onsite))
    system, bonds = system.finalized(), [(lattice(device.cut, y), lattice(device.cut - 1, y)) for y in range(width)]
    return system, kwant.operator.Current(system, [[2, 0], [0, 0]] if device.gap else 2, where=bonds, sum=True)


def main(name: str) -> dict[str, Any]:
    device = DEVICES[name]
    system, operator = build(device)
    spectra, occupation = kwantspectrum.spectra(system.leads), manybody.lead_occupation(0, device.temperature)
    occupation.energy_range = [(-1, 12 * device.temperature)]
    if device.gap:
        rule = partial(manybody.Interval, order=32, quadrature="gausslegendre")
        tasks = manybody.calc_tasks(manybody.calc_intervals(spectra, occupation, rule), spectra, occupation)
        return sampled(system, spectra, tasks, 10, operator, device.end)
    state = manybody.State(
        system, boundaries=tkwant.leads.automatic_boundary(spectra, device.end, refl_max=1e-3), spectra=spectra,
        occupations=occupation, refine=False, error_op=operator, scattering_state_type=loose_states(),
    )  # fmt: skip
    current = []
    for time in range(1, device.end + 1):
        state.evolve(time)
        if time % 10 == 1:
            state.refine_intervals(atol=1e-3, rtol=0)
        current.append(float(state.evaluate(operator)))
    return {"current": current}


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1])))
