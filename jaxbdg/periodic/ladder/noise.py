"""The noise at zero frequency under a constant bias, from the statistics of the charge that climbs the ladder.

Under a bias U, Andreev reflections form the ladder that `flux.py` derives. Its *links* lie at the energies E + jU, and
are in turn the biased lead and the rest of the junction. Each joins two *nodes*, a far one f and a near one n. All that
lies beyond a node is its *load* W.

A quasiparticle moves one charge through the contact for each node that it passes. To count them, each link and each
load becomes a matrix on the two branches of time, made of its response M and its noises N< and N> of the filled and
the empty states:

    | M + iN<     -iN<  |
    |  -iN>     M + iN> |.

These multiply and invert as the responses do, so a load crosses a link as in `flux`. At each node its N< gains the
factor exp(χ), and its N> the factor exp(-χ), where χ is the counting field. With g fermions to an orbital, the
cumulants of the charge follow from the determinant of the ladder,

    F(χ) = Σ_links ln det (1 - W M_ff),      S = 2g ∫_0^|U| dE / 2π · F''(0),

for which one scan carries the loads as series in χ up to χ². Every term of F'' holds a product N< N>. So it vanishes
far from the Fermi level, and the noise of a tiny current keeps its digits.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, namespace, scan
from jaxbdg.periodic.ladder.flux import Flux, Ladder, Load, Size
from jaxbdg.periodic.ladder.matrices import by_entries, times
from jaxbdg.periodic.quadrature import THERMAL, thermal_cuts


class _Series(NamedTuple):
    """A load on both branches, W₀ + W₁ χ + W₂ χ². Each coefficient has the shape (energies, 2n, 2n) for n ports."""

    constant: Any
    linear: Any
    quadratic: Any

    def counted(self) -> "_Series":
        """The load after one more node: its upper right block times exp(χ), and its lower left one times exp(-χ)."""
        half = self.constant.shape[-1] // 2
        signs = np.kron([[0, 1], [-1, 0]], np.ones((half, half)))
        quadratic = self.quadratic + signs * self.linear + signs**2 / 2 * self.constant
        return _Series(self.constant, self.linear + signs * self.constant, quadratic)

    def closed_by(self, far: Any) -> tuple["_Series", Float[AnyArray, " energies"]]:
        """(1 - W M)⁻¹ W for this load W and the matrix M = `far`, and the coefficient of χ² in ln det (1 - W M).

        With K = (1 - W₀ M)⁻¹, that is -tr K W₂ M - tr (K W₁ M)² / 2.
        """
        through = dense.inverse(np.eye(far.shape[-1]) - times(self.constant, far))
        reflected, first, second = (times(through, own) for own in self)
        echo, back = times(first, far), np.eye(far.shape[-1]) + times(far, reflected)
        second_order = second + times(echo, first)
        cumulant = -((second + times(echo, first) / 2) * far.mT).sum(axis=(-2, -1))
        return _Series(reflected, times(first, back), times(second_order, back)), cumulant.real


class NoiseLadder(Ladder):
    """A `Ladder` without a tone, whose integrand is that of the noise."""

    def first_cuts(self, biases: Float[np.ndarray, " biases"]) -> Float[np.ndarray, "biases cuts"]:
        """Those around each narrow Fermi step in a continuum, whose thermal noise would lie between two nodes."""
        open_ones = [own for lead, own in zip(self.leads, self.fillings) if lead.holds(np.array([own.mu]))[0]]
        cuts, ends = thermal_cuts(open_ones), np.abs(biases)[:, None]
        is_narrow = 2 * THERMAL * min((own.temperature or np.inf for own in open_ones), default=np.inf) < ends
        return cuts % ends * is_narrow

    def flux(self, z: AnyArray, bias: Float[AnyArray, " energies"], size: Size) -> Flux:
        """The integrand g F''(0) / π of the noise at the energies z, in the place of the current's.

        The mean flux still tells what lies beyond the ends, where a quasiparticle has moved `links` charges.
        """
        xp, (leads, rests) = namespace(self, z, bias), (links := self.links(z, bias, size))
        mean = self.through(links, z, bias, size)
        lowest, highest = (_on_branches(self.end_load(leads, bias, size, is_lower)) for is_lower in (True, False))

        def cross(load: _Series, pair: tuple[Load, Load]) -> tuple[_Series, tuple[_Series, AnyArray]]:
            between, of_lead = _crossed(load, pair[0], from_holes=True)
            load, of_rest = _crossed(between, pair[1], from_holes=False)
            return load, (load, of_lead + of_rest)

        leads, rests = jax.tree.map(lambda part: part[..., 0, :, :], links)  # without the axis of photons
        first = _Series(lowest, 0 * lowest, 0 * lowest)
        loads, of_pairs = scan(cross, first, (Load(*(part[:-1] for part in leads)), rests))
        last, of_last = _crossed(_Series(*(own[-1] for own in loads)), Load(*(part[-1] for part in leads)), True)
        curvature = 2 * (of_pairs.sum(axis=0) + of_last + last.closed_by(highest)[1])
        density, charges = self.degeneracy / np.pi * curvature, 2 * size.links
        densities = xp.stack([density, charges * mean.densities[:, 1], 0 * density], axis=-1)
        return mean._replace(densities=densities, gross=abs(density))


def _on_branches(load: Load) -> Complex[AnyArray, "energies twice twice"]:
    """The matrix above, for a load or for one block of a link."""
    (response,), (filled, empty) = load.response, 1j * load.noise
    return by_entries(namespace(load).block([[response + filled, -filled], [-empty, response + empty]]))


def _crossed(load: _Series, link: Load, from_holes: bool) -> tuple[_Series, Float[AnyArray, " energies"]]:
    """The load beyond a link and its near node, and what that link adds to the coefficient of χ² in F."""
    half = link.response.shape[-1] // 2
    f, n = (slice(half), slice(half, None))[:: -1 if from_holes else 1]
    far, inward, outward, near = (
        _on_branches(Load(*(part[..., rows, columns] for part in link))) for rows in (f, n) for columns in (f, n)
    )
    reflected, cumulant = load.closed_by(far)
    constant, *others = (times(outward, times(own, inward)) for own in reflected)
    return _Series(near + constant, *others).counted(), cumulant
