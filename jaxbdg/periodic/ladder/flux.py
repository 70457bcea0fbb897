"""The flux along the ladder of Andreev reflections, at given energies.

A bias U lies on one lead, and the *rest* of the junction is at rest. An electron that leaves the lead has gained U, and
so has a hole that enters it. So the amplitudes on the lead's ports form a ladder, on whose *nodes* electrons and holes
alternate. Link j joins two nodes at the energy E + jU. For odd j it is the lead, with its self-energy, and for even j
the rest, with its Green's function on those ports. Call either M, and let N be the noise that it sends out: the rate
i (M - M†) times the filling of its states, or times their emptiness.

All that lies beyond a node acts on it as a *load* W of the same kind, which one more link turns into

    W' = M_nn + M_nf K W M_fn,      K = (1 - W M_ff)⁻¹,

where f is the link's far node and n its near one. With the loads b below a node and a above it, and their rates Γ, the
flux through it is Landauer's,

    tr Γ_a K N_b K† - tr Γ_b K' N_a K'†,      K = (1 - W_b W_a)⁻¹,      K' = (1 - W_a W_b)⁻¹.

It vanishes far from the Fermi level, so no tail is left, and it is a sum of products, so a tiny current keeps its
digits. Each node carries one charge through the contact. With g fermions to an orbital, and by particle-hole symmetry,

    I = g ∫_0^|U| dE / 2π Σ_nodes flux.

Under a tone of frequency ω on the lead, each node is a vector over photons. A shift by two links then only relabels the
waves. So the two middle nodes are enough, and the integral runs to ω / 2.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, constant, dagger, namespace, scan
from jaxbdg.periodic.ladder.matrices import (
    SMALL,
    by_entries,
    from_left,
    from_right,
    on_diagonal,
    sandwich,
    times,
)
from jaxbdg.periodic.quadrature import TIGHTEST, Panel, gauss_rule
from jaxbdg.stationary.band import Band
from jaxbdg.stationary.open_system import polarisation
from jaxbdg.system.nambu import Filling, charges

_RIM_PHOTONS = 2  # on either side, whose flux stands for that of all beyond
_RIM_SAFETY = 10  # on that flux. In random cases the true error stayed below it.
_FAINTEST = 0.1 * TIGHTEST  # of the energy scale: a pole with a smaller residue is not looked for
_NOISE = 1e-15  # of an energy, whose rounding is all that the moments show on the flank of a pole


class Size(NamedTuple):
    """How far the ladder reaches on either side."""

    links: int  # odd, so that both ends are the lead
    photons: int  # 0 without a tone


class Load(NamedTuple):
    """All that lies beyond a node, on its n amplitudes: its ports for each photon. Or one link, on all its ports."""

    response: Any  # M or W, as (..., 1, energies, n, n). A link has an axis of photons before its matrices.
    noise: Any  # N, with 2 in place of that 1: for the filled states, and for the empty ones


class Flux(NamedTuple):
    """The integrand at some energies."""

    densities: Float[AnyArray, "energies 3"]  # the current, and what the last links and the last photons may add to it
    gross: Float[AnyArray, " energies"]  # the current, if nothing in it cancelled
    response: Complex[AnyArray, "energies nodes"]  # tr K, whose poles betray resonances that lie between the energies
    through: Complex[AnyArray, "nodes energies n n"]  # K itself


class Ladder(eqx.Module):
    """A junction with one driven lead. Its arrays are plain or traced, and its leads `Reservoir`s or `TracedLead`s.

    The center is given on the a orbitals that leads touch. The others may be folded into `levels`, or else the
    whole center is solved in its `band`.
    """

    hamiltonian: Complex[AnyArray, "a a"]
    levels: Float[AnyArray, " levels"]
    couplings: Complex[AnyArray, "a levels"]
    band: Band | None
    contacts: tuple[Any, ...]  # of each lead, as (ports, a). None stands for the identity, and spares its products.
    leads: tuple[Any, ...]
    fillings: tuple[Filling, ...]
    frequency: Float[AnyArray, ""]  # of the tone
    angle: Complex[AnyArray, " harmonics"]  # by which it turns the contact: the harmonics from -H to H
    unit: Float[AnyArray, ""]
    driven: int = eqx.field(static=True)
    inertia: float = eqx.field(static=True)
    degeneracy: int = eqx.field(static=True)
    is_sharp: tuple[tuple[bool, bool], ...] = eqx.field(
        static=True
    )  # whether each lead's edges and Fermi level need marks

    @property
    def ports(self) -> int:
        """The number of the driven lead's ports, of which half are on each node."""
        contact = self.contacts[self.driven]
        return len(self.hamiltonian if contact is None else contact)

    def numbers(self, size: Size) -> int:
        """About as many numbers as one energy holds."""
        photons, ports = 2 * size.photons + 1, self.ports
        of_links = photons * (len(self.hamiltonian) * (len(self.hamiltonian) + len(self.levels)) + 8 * ports**2)
        return size.links * (of_links + (photons * ports) ** 2)

    def end(self, bias: Any, size: Size) -> Any:
        """The energy up to which the integral runs."""
        return self.frequency / 2 + 0 * bias if size.photons else abs(bias)

    def marks(self, bias: Any, size: Size) -> Float[AnyArray, "... marks"]:
        """The energies from 0 to `end` at which some link lies on a band edge or a Fermi level, or negative ones."""
        xp, end, bias = namespace(self, bias), self.end(bias, size)[..., None], bias[..., None]
        links = np.arange(-size.links, size.links + 1) if size.photons else np.arange(2)
        reach, marks = (size.links + 1) * abs(bias) + (size.photons + 1) * self.frequency, [bias[..., :0]]
        for index, (lead, filling, (has_edges, has_step)) in enumerate(zip(self.leads, self.fillings, self.is_sharp)):
            edges = lead.edges if has_edges else np.zeros(0)
            energies = xp.concatenate([edges[len(edges) // 2 :], xp.ones(int(has_step)) * filling.mu])
            own = links[links % 2 == (index == self.driven)]
            energies, own = xp.repeat(energies, len(own)), np.tile(own, len(energies))
            marks.append(xp.where(abs(energies) < reach, abs((energies - own * bias + end) % (2 * end) - end), -end))
        return xp.concatenate(marks, axis=-1)

    def first_cuts(self, biases: Float[np.ndarray, " biases"]) -> Float[np.ndarray, "biases cuts"]:
        """Further energies at which the first panels of a plain ladder end. A current needs none."""
        return np.zeros((len(biases), 0))

    def assess(self, panels: Panel, bias: Any, size: Size, order: int) -> tuple[Float[AnyArray, "... 3"], Any]:
        """The integrals of the `densities` over panels, each with its own bias, and the errors of their currents."""
        xp, (fractions, rule) = namespace(self, panels, bias), gauss_rule(order)
        energies, slopes = panels.nodes(fractions, self.unit)
        flux = self.flux(energies.ravel(), xp.broadcast_to(bias[..., None], energies.shape).ravel(), size)
        weights = rule * slopes[..., None, :]
        moments, poles = (weights @ part.reshape(*energies.shape, -1) for part in (flux.densities, flux.response))
        # A peak between the nodes has no more area than the residue of its pole. Nor has it more than the width of the
        # panel times the root of its tails, because no channel transmits more than all.
        tails, peak = (
            xp.abs(part).reshape(*energies.shape[:-1], -1).max(axis=-1) for part in (flux.gross, flux.response)
        )
        rounding = _NOISE * peak * (size.links * abs(bias) + self.unit) + _FAINTEST * self.unit
        residue = xp.maximum(abs(poles[..., 1:, :]).sum(axis=-1).max(axis=-1) - rounding, 0)
        hidden = xp.minimum(residue, (panels.high - panels.low) * tails**0.5)
        unresolved = abs(moments[..., 0, 0]) * panels.is_sliver(order, self.unit)
        error = panels.safety() * abs(moments[..., 1:, 0]).max(axis=-1) + hidden / np.pi + unresolved
        return moments[..., 0, :], constant(error)

    def flux(self, z: AnyArray, bias: Float[AnyArray, " energies"], size: Size) -> Flux:
        """The integrand at the energies z, each under its own bias. Off the real axis only its `response` holds."""
        return self.through(self.links(z, bias, size), z, bias, size)

    def through(self, links: tuple[Load, Load], z: AnyArray, bias: Float[AnyArray, " energies"], size: Size) -> Flux:
        """The same, from the `links` at those energies."""
        xp = namespace(self, z, bias)
        below, above = self._loads(links, bias, size)
        through = dense.inverse(np.eye(below.response.shape[-1]) - times(below.response, above.response))
        back = np.eye(through.shape[-1]) + times(above.response, times(through, below.response))
        arriving = [sandwich(through, below.noise), sandwich(back, above.noise)]
        rates = [load.noise.sum(axis=1, keepdims=True) for load in (above, below)]
        # The flux upward and downward, as (nodes, filled or empty, energies, amplitudes).
        up, down = ((rate * own.mT).sum(axis=-1).real for rate, own in zip(rates, arriving))
        net, gross = (up - down).sum(axis=-1), (up + down).sum(axis=-1)
        if size.photons:
            current, total, rim = net[:, 0].sum(axis=0), gross[:, 0].sum(axis=0), _RIM_PHOTONS * self.ports // 2
            beyond = abs((up + down)[:, 0, :, -rim:]) + abs((up + down)[:, 1, :, :rim])
            # The ends of the ladder send out no noise, so what they absorb is missing from the rates.
            leaks = [1j * (load.response - dagger(load.response)) - rate for load, rate in zip((above, below), rates)]
            lost = sum((leak * own.mT).sum(axis=(1, 3, 4)) for leak, own in zip(leaks, arriving))
            rims = size.links * xp.abs(lost).sum(axis=0), _RIM_SAFETY * beyond.sum(axis=(0, 2))
        else:  # Particles count above the Fermi level and holes below it, so that nothing large cancels.
            rests = np.arange(1 - size.links, size.links, 2)
            is_upper = z.real + np.append(rests - 0.5, rests + 0.5)[:, None] * bias > 0
            current = xp.where(is_upper, net[:, 0], -net[:, 1]).sum(axis=0)
            gross = xp.where(is_upper, gross[:, 0], gross[:, 1])
            rims, total = (2 * size.links * (gross[0] + gross[-1]), 0 * current), gross.sum(axis=0)
        scale, traces = self.degeneracy / (2 * np.pi), xp.trace(through[:, 0], axis1=-2, axis2=-1)
        return Flux(scale * xp.stack([current, *rims], axis=-1), scale * total, traces.T, through[:, 0])

    def links(self, z: AnyArray, bias: AnyArray, size: Size) -> tuple[Load, Load]:
        """The links that are the lead, and those between them that are the rest, from the lowest to the highest."""
        places, photons = (np.arange(-count, count + 1) for count in size)
        energies = (z + places[:, None, None] * bias)[..., None] + self.frequency * photons
        return self._lead(self.driven, energies[::2]), self._rest(energies[1::2])

    def end_load(self, leads: Load, bias: AnyArray, size: Size, is_lower: bool) -> Load:
        """What lies beyond an end of the ladder: a normal lead that is matched to the last link."""
        rates = 2 / (abs(constant(leads.response[0 if is_lower else -1])).max(axis=(-3, -2, -1)) + 1e-100)
        rates = rates[..., None, None] * np.eye((2 * size.photons + 1) * self.ports // 2) + 0j
        is_filled = (bias > 0) == is_lower
        noise = namespace(bias).stack([is_filled, ~is_filled])[..., None, None] * (not size.photons) * rates
        return Load(-0.5j * rates, noise)

    def _loads(self, links: tuple[Load, Load], bias: AnyArray, size: Size) -> tuple[Load, Load]:
        """The loads below and above the nodes that are read: those of the electrons, and then those of the holes."""
        xp, turn, leads = namespace(self, links, bias), self._turn(size), links[0]
        pairs = (size.links + 1) // 2 if size.photons else size.links  # of a lead and a rest, that each scan crosses

        def climb(is_upward: bool) -> tuple[Load, Load]:
            """The loads after each lead and after each rest, from the lowest to the highest."""
            own, rotation = slice(pairs) if is_upward else slice(-pairs, None), turn[is_upward]

            def cross(load: Load, links: tuple[Load, Load]) -> tuple[Load, tuple[Load, Load]]:
                # A lead has its holes on the lower node, and the rest its electrons.
                between = _crossed(_rotated(load, rotation), links[0], from_holes=is_upward)
                load = _crossed(_rotated(between, rotation), links[1], from_holes=not is_upward)
                return load, (between, load)

            crossed = jax.tree.map(lambda part: part[own], links)
            loads = scan(cross, self.end_load(leads, bias, size, is_upward), crossed, reverse=not is_upward)
            return jax.tree.map(lambda part: part[-1:] if is_upward else part[:1], loads) if size.photons else loads

        below, above = (
            jax.tree.map(lambda *parts: xp.concatenate(parts), *two) for two in (climb(True), climb(False)[::-1])
        )
        return _rotated(below, turn[True]), above

    def _turn(self, size: Size) -> tuple[Any, Any]:
        """What the tone does to a load that passes a node downward and upward: exp(±iθ(t)) among the photons, or None.

        The exponential of the truncated θ is unitary, so the last photons make no flux of their own.
        """
        if not size.photons:
            return None, None
        xp, photons, highest = namespace(self.angle), np.arange(2 * size.photons + 1), len(self.angle) // 2
        distances = photons[:, None] - photons
        angle = self.angle[np.clip(distances + highest, 0, 2 * highest)] * (np.abs(distances) <= highest)
        turn = xp.kron(dense.unitary(angle), np.eye(self.ports // 2))
        return turn, dagger(turn)

    def _lead(self, index: int, z: AnyArray) -> Load:
        """The self-energy of one lead and its noise, on its electron ports and then its hole ports."""
        lead, (mu, temperature) = self.leads[index], self.fillings[index]
        sigma = by_entries(lead.self_energy(z.ravel() + 0j))
        sigma, is_open = sigma.reshape(*z.shape, *sigma.shape[1:]), lead.holds(z.ravel().real).reshape(*z.shape, 1, 1)
        excess = polarisation(z.real[..., None, None] - mu * charges(sigma.shape[-1])[:, None], temperature)
        shares = by_entries((1 + excess * np.array([1, -1]).reshape(2, 1, 1, 1, 1)) / 2 * is_open)
        return Load(sigma, shares * (1j * (sigma - dagger(sigma))))

    def _rest(self, z: AnyArray) -> Load:
        """The Green's function V G V† of the junction without its driven lead, and the other leads' noise there."""
        xp, own = namespace(self, z), self.contacts[self.driven]
        others = [(contact, self._lead(k, z)) for k, contact in enumerate(self.contacts) if k != self.driven]
        embedded = [lead.response if v is None else sandwich(dagger(v), lead.response) for v, lead in others]
        of_leads = sum(embedded[1:], embedded[0]) if others else 0 * z[..., None, None] * self.hamiltonian
        reached = self._reached(z, of_leads, own)

        def on(contact: Any) -> Any:
            return reached if contact is None else times(reached, dagger(contact))

        noises = [sandwich(on(contact), lead.noise) for contact, lead in others]
        return Load(on(own), sum(noises[1:], noises[0]) if noises else xp.repeat(0 * on(own), 2, axis=1))

    def _reached(self, z: AnyArray, of_leads: Any, own: Any) -> Any:
        """V G on the touched orbitals, where V is the contact `own`, and the other leads add `of_leads` to H."""
        xp, size = namespace(self, z), len(self.hamiltonian)
        if self.band is not None:
            sources, adjoints = np.eye(size) if own is None else dagger(own), dagger(of_leads).reshape(-1, size, size)
            return dagger(self.band.on_touched(z.ravel().conj(), adjoints, sources)).reshape(*z.shape, -1, size)
        inverse = -self.hamiltonian - of_leads
        if self.inertia:
            inverse = inverse + by_entries(z[..., None, None] * np.eye(size))
        if self.levels.size:
            pairs = (self.couplings[:, None] * self.couplings.conj()).reshape(-1, len(self.levels))
            inverse = inverse - ((1 / (z.reshape(-1, 1) - self.levels)) @ pairs.T).reshape(inverse.shape)
        if own is None or size <= SMALL:
            return dense.inverse(inverse) if own is None else times(own, dense.inverse(inverse))
        return dense.solve(inverse.mT, xp.broadcast_to(own.T, (*z.shape, *own.T.shape))).mT


def _crossed(load: Load, link: Load, from_holes: bool) -> Load:
    """The load on the near node of a link, from that on its far node, which holds its holes or its electrons."""
    half = link.response.shape[-1] // 2
    f, n = (slice(half), slice(half, None))[:: -1 if from_holes else 1]
    far, inward, outward, near = (link.response[..., rows, columns] for rows in (f, n) for columns in (f, n))
    far_noise, shared_noise, near_noise = link.noise[..., f, f], link.noise[..., f, n], link.noise[..., n, n]
    through = dense.inverse(np.eye(load.response.shape[-1]) - from_right(load.response, far))
    passed = from_left(outward, through)  # takes the load's noise to the near node
    reflected = times(passed, load.response)  # does so for the noise of the link on its far node
    shared = from_right(reflected, shared_noise)
    own = times(from_right(reflected, far_noise), dagger(reflected)) + shared + dagger(shared)
    return Load(
        on_diagonal(near) + from_right(reflected, inward),
        on_diagonal(near_noise) + own + sandwich(passed, load.noise),
    )


def _rotated(load: Load, turn: AnyArray | None) -> Load:
    """The load as the next link sees it, through the tone on the contact."""
    return load if turn is None else Load(*(sandwich(turn, part) for part in load))
