"""Seeded combinations of features, and the changes of a junction that no observable may notice.

A new feature gets a line in `Features`, a place in `junction` or `drive`, and the words that may refuse it.
"""

from dataclasses import dataclass, replace

import numpy as np

import jaxbdg as jb
from jaxbdg.pulses import Ramp, Sine
from referees.random_junctions import hermitian

SINGLET = np.array([[0, 1], [-1, 0]])


@dataclass(frozen=True)
class Features:
    seed: int
    form: str  # "singlet", or in the general form "spinful" or "p-wave"
    leads: str  # "lattice", "wide band", "mixed" or "ideal contact"
    electrode: str  # "none", "plain", or "touched" by a third lead
    dynes: bool
    own_filling: str  # of a lead: "none", "mu" or "temperature"
    filling: bool
    is_warm: bool
    drive: str

    @property
    def words(self):
        """A refusal must name one of these."""
        named = {
            "point contact": self.leads == "ideal contact",
            "dynes": self.dynes,
            "filling": self.filling,
            "of its own": self.own_filling != "none",
            "bound states": True,  # that nothing damps
            "undamped level": not self.dynes,
            "is not known for this junction": self.electrode != "none",
            f"does not serve {self.drive}": self.drive in ("peierls", "pairing", "terms"),
        }
        return [word for word, is_there in named.items() if is_there]


def features(seed):
    rng = np.random.default_rng(seed)

    def one_of(**weights):
        return str(rng.choice(list(weights), p=np.array(list(weights.values())) / sum(weights.values()))).replace(
            "_", " "
        )

    leads = one_of(lattice=4, wide_band=2, mixed=2, ideal_contact=2)
    is_ideal = leads == "ideal contact"
    form = "singlet" if is_ideal else one_of(singlet=5, spinful=2, p_wave=2 * (leads == "lattice")).replace(" ", "-")
    return Features(
        seed,
        form,
        leads,
        electrode="none" if is_ideal else one_of(none=2, plain=1, touched=2),
        dynes=rng.random() < 0.4,
        own_filling=one_of(none=4, mu=1 + 3 * is_ideal, temperature=1 + is_ideal),
        filling=rng.random() < 0.3,
        is_warm=rng.random() < 0.6,
        drive=one_of(bias=3, phase=3, gate=2, peierls=1 - is_ideal, pairing=1, terms=1),
    )


def junction(case):
    """Lead "A" is a superconductor, "B" may be one, and "C" is the third. The electrode of "A" comes last."""
    rng = np.random.default_rng([case.seed, 1])
    gaps = {"A": 1.0, "B": rng.choice([0, 0.7, 1.0]) * (case.own_filling != "mu"), "C": rng.choice([0, 0.6])}
    gaps = {name: gap * np.exp(1j * rng.uniform(0, 6)) for name, gap in gaps.items()}
    options = {name: {"dynes": rng.uniform(0.2, 0.4) * case.dynes} for name in gaps}
    options["B"] |= {
        "mu": rng.uniform(-0.6, 0.6) if case.own_filling == "mu" else None,
        "temperature": rng.uniform(0.15, 0.5) if case.own_filling == "temperature" else None,
    }
    temperature = rng.uniform(0.15, 0.3) * case.is_warm
    if case.leads == "ideal contact":
        contact = jb.models.point_contact(rng.uniform(0.2, 1), temperature=temperature)
        leads = {name: jb.WideBandLead(rng.choice([1, 1.5]), gaps[name], 0, **options[name]) for name in "AB"}
        return replace(contact, leads=leads)

    spins = 2 if case.form == "spinful" else 1
    inner = 2 if case.drive in ("peierls", "pairing") or rng.random() < 0.3 else 1
    sites = inner + (case.electrode != "none")
    center = np.zeros((spins * sites,) * 2, complex)
    center[: spins * inner, : spins * inner] = hermitian(rng, spins * inner)
    on_site = {"singlet": np.eye(1), "spinful": SINGLET, "p-wave": np.zeros((1, 1))}[case.form]
    pairing, electrodes = 0 * center, {}
    if case.electrode != "none":
        center += np.kron(np.outer(np.eye(sites)[0], np.eye(sites)[-1]), -np.eye(spins))
        center[-spins:, :spins] = -np.eye(spins)
        pairing[-spins:, -spins:], electrodes = gaps["A"] * on_site, {"A": range(spins * inner, spins * sites)}

    places = {"A": [sites - 1] if electrodes else [0], "B": range(inner) if rng.random() < 0.3 else [inner - 1]}
    places |= {"C": [sites - 1]} if case.electrode == "touched" else {}
    leads = {}
    for name, own in places.items():
        if case.leads == "wide band" or (case.leads == "mixed" and name != "A"):
            orbitals = [spins * site + spin for site in own for spin in range(spins)]
            leads[name] = jb.WideBandLead(rng.uniform(0.6, 1.2), gaps[name], orbitals, **options[name])
        else:
            coupling = np.kron(-rng.uniform(0.7, 1.2) * np.isin(range(sites), own)[None], np.eye(spins))
            leads[name] = jb.Lead(
                rng.uniform(-0.5, 0.5) * np.eye(spins),
                -1.5 * np.eye(spins),
                gaps[name] * on_site,
                coupling,
                hopping_gap=gaps[name] / 2 if case.form == "p-wave" else None,
                **options[name],
            )
    form = "singlet" if case.form == "singlet" else "general"
    return jb.Junction(center, leads, pairing=pairing, temperature=temperature, form=form, electrodes=electrodes)


def drive(case, found, is_periodic=False):
    """The drive of its kind. That of the pairing or of a term is a ramp, unless it must be periodic."""
    rng = np.random.default_rng([case.seed, 2])
    size, lead = rng.uniform(0.3, 0.7) * rng.choice([-1, 1]), str(rng.choice(list(found.leads)))
    tone, other = Sine(size, 1.3), 2 if case.form == "spinful" else 1
    ramp = 0.2 + tone if is_periodic else Ramp(size, 1.5)
    term = np.zeros_like(found.hamiltonian)
    term[0, -1] = term[-1, 0] = 1
    return {
        "bias": {"bias": {lead: size}},
        "phase": {"phase": {lead: tone}},
        "gate": {"gate": {0: tone}, "bias": {lead: 0.65}},
        "peierls": {"peierls": {(0, other): tone}},
        "pairing": {"pairing": {(0, 1): ramp}},
        "terms": {"terms": [(term, ramp)]},
    }[case.drive]


def circuit(case, found):
    """With a resistor, and any of the other two elements."""
    rng = np.random.default_rng([case.seed, 5])
    elements = {"capacitance": rng.choice([0, 0.7]), "inductance": rng.choice([np.inf, 3.0])}
    return jb.Circuit(str(rng.choice(list(found.leads))), resistance=1.5, **elements, source=Ramp(0.4, 1.0))


def varied(case, found, change):
    """With every kind of number moved by this `change`, which may be traced. The zeros of the center move too."""
    rng = np.random.default_rng([case.seed, 4])

    def moved(value):
        return value * (1 + rng.normal() * change) if value is not None and np.any(value) else value

    leads = {}
    for name, lead in found.leads.items():
        numbers = {key: moved(value) for key, value in vars(lead).items() if key != "site"}
        leads[name] = replace(lead, **numbers)
    center = found.hamiltonian + change * hermitian(rng, found.sites)
    return replace(
        found, hamiltonian=center, pairing=moved(found.pairing), leads=leads, temperature=moved(found.temperature)
    )


def outside_electrodes(found):
    return np.setdiff1d(range(found.sites), [site for own in found.electrodes.values() for site in own])


def turned(found, phase, names=None):
    """With this phase on the gaps of these leads and of their electrodes, by default on all pairing."""
    leads, turn = dict(found.leads), np.exp(1j * phase)
    for name in names or leads:
        leads[name] = replace(leads[name], **{k: v * turn for k, v in vars(leads[name]).items() if "gap" in k})
    is_own = np.isin(range(found.sites), [site for name in names or () for site in found.electrodes.get(name, ())])
    shares = np.outer(is_own, is_own) if names else 1
    return replace(found, leads=leads, pairing=found.pairing * turn**shares)


def shifted(found, shift):
    """With all energies and chemical potentials raised alike."""
    leads = {}
    for name, lead in found.leads.items():
        own = {"onsite": lead.onsite + shift * np.eye(len(lead.onsite))} if isinstance(lead, jb.Lead) else {}
        leads[name] = replace(lead, **own, mu=None if lead.mu is None else lead.mu + shift)
    return replace(found, hamiltonian=found.hamiltonian + shift * np.eye(found.sites), leads=leads, mu=found.mu + shift)


def with_cut_moved(found, name):
    """With the first cell of this lead at the end of the center, as part of its electrode."""
    lead, sign = found.leads[name], 1 if found.form == "singlet" else -1
    cell, nothing = len(lead.onsite), 0 * lead.coupling

    def padded(one):
        blocks = {k: np.pad(v, [(0, 0), (0, cell)]) for k, v in vars(one).items() if k.startswith("coupling")}
        return replace(one, **blocks)

    couplings = np.hstack([nothing, lead.hopping.conj().T]), np.hstack([nothing, sign * lead.hopping_gap.T])
    leads = {other: padded(one) for other, one in found.leads.items()}
    leads[name] = replace(lead, coupling=couplings[0], coupling_gap=couplings[1])
    return replace(
        found,
        hamiltonian=np.block([[found.hamiltonian, lead.coupling.conj().T], [lead.coupling, lead.onsite]]),
        pairing=np.block([[found.pairing, sign * lead.coupling_gap.T], [lead.coupling_gap, lead.gap]]),
        leads=leads,
        electrodes={
            **found.electrodes,
            name: [*found.electrodes.get(name, ()), *range(found.sites, found.sites + cell)],
        },
    )


def disguised(case, found, given):
    """The same junction and drive after all changes that nothing may notice, at once.

    They are a common shift and phase, a common potential in time, and a cut that is moved into a lead. Electrodes are
    not broadened, and a wide band has no cells, so only a plain lattice lead can be cut elsewhere.
    """
    rng = np.random.default_rng([case.seed, 3])
    phase, given = rng.uniform(0, 6), dict(given)
    found = shifted(turned(found, phase), rng.uniform(-1, 1))
    if movable := [name for name, lead in found.leads.items() if isinstance(lead, jb.Lead) and not lead.dynes]:
        found = with_cut_moved(found, str(rng.choice(movable)))
    if "terms" in given:
        given["terms"] = [(np.pad(term, (0, found.sites - len(term))), pulse) for term, pulse in given["terms"]]
    if "pairing" in given:  # which does not follow a gate
        return found, {"pairing": {pair: pulse * np.exp(1j * phase) for pair, pulse in given["pairing"].items()}}
    common = rng.uniform(-0.4, 0.4)
    given["bias"] = {name: given.get("bias", {}).get(name, 0) + common for name in found.leads}
    if case.leads != "ideal contact":
        given["gate"] = given.get("gate", {}) | {tuple(outside_electrodes(found).tolist()): common}
    return found, given
