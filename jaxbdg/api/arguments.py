"""The types of the public functions' arguments, and their way from a call into checked values."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg.drive.circuit import Circuit
from jaxbdg.drive.controls import Drive, parse_drive
from jaxbdg.drive.targets import check_observed, check_operators
from jaxbdg.pulses import PulseLike
from jaxbdg.system.junction import Junction, check_junction, phases_between
from jaxbdg.transient.ensemble import check_same_shape
from jaxbdg.transient.options import parse_options
from jaxbdg.transient.start import Request, check_search, each_junction

Bias: TypeAlias = Mapping[str, PulseLike]
Gate: TypeAlias = Mapping[Any, PulseLike]  # its keys, and those of the next two, are sites or tuples of them
Peierls: TypeAlias = Mapping[Any, PulseLike]
Pairing: TypeAlias = Mapping[Any, PulseLike]
Terms: TypeAlias = Sequence[tuple[ArrayLike, PulseLike]]
Circuits: TypeAlias = Circuit | Sequence[Circuit]

DRIVES = "bias", "phase", "gate", "peierls", "pairing", "terms"

P = ParamSpec("P")
T = TypeVar("T")


def parse_request(
    junction: Any, times: ArrayLike, takes_list: bool = False, followed_as: str = "occupations", **keywords: Any
) -> Request:
    """Checks all arguments of `simulate`, which are given by name.

    If the caller `takes_list`, the junction may be an ensemble. `followed_as` is its own name for `occupations`.
    """
    pulses, followed = {name: keywords.pop(name, None) for name in (*DRIVES, "circuit")}, keywords.get("occupations")
    is_ensemble = isinstance(junction, list | tuple)
    if is_ensemble and not takes_list:
        raise TypeError(
            "junction must be a Junction, got a list. For a list of junctions, call prepare or prepare_evolution."
        )
    # Without `observe`, every method is dense. With it, `start` checks the size against the one that it chooses.
    check = functools.partial(check_junction, in_time=True, any_size=keywords.get("observe") is not None)
    junction = _check_ensemble([*map(check, junction)]) if is_ensemble else check(junction)
    if "observe" in keywords:
        keywords["observe"] = check_observed(
            keywords["observe"], [*each_junction(junction)[0].leads], keywords["operators"]
        )
    drive = parse_common_drive(junction, **pulses)
    if isinstance(followed, list | tuple):
        are_junctions = [isinstance(one, Junction) for one in followed]
        if is_ensemble and are_junctions == [True] * len(junction):
            keywords["occupations"] = tuple(followed)
        elif any(are_junctions) or followed_as != "occupations":
            raise TypeError(f"{followed_as}: a list must hold one Junction for each junction of an ensemble.")
        else:  # like any other value that is no junction, it only says yes or no
            keywords["occupations"] = bool(followed)
    keywords["operators"] = check_operators(keywords.get("operators"), each_junction(junction)[0].sites)
    request = Request(junction, checks.output_times(times), drive, parse_options(keywords))
    check_search(request)
    for member in request.members:
        if isinstance(other := member.options.occupations, Junction):
            phases_between(member.junction, check_junction(other), followed_as)
    return request


def parse_common_drive(junction: Junction | tuple[Junction, ...], **pulses: Any) -> Drive:
    """The drive, checked against one junction or against each of an ensemble."""
    first, *others = (parse_drive(member, **pulses) for member in each_junction(junction))
    if any(other.controls != first.controls for other in others):
        raise ValueError("peierls: the junctions of a list must have the same hoppings between the sites of a key.")
    return first


def _check_ensemble(members: Sequence[Junction]) -> tuple[Junction, ...]:
    """The junctions of a list, if a drive means the same on all of them."""
    if not members:
        raise ValueError("junction is an empty list. Give at least one Junction.")
    shapes = [{"sites": member.sites, "form": member.form, "leads": list(member.leads)} for member in members]
    for k, shape in enumerate(shapes):
        check_same_shape(k, shape, shapes[0])
    return tuple(members)


def lists_its_arguments(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a function list its arguments when it is given one that it does not take."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        checks.argument_names(function.__name__, keywords, names)
        return function(*arguments, **keywords)

    return checked


def check_passed_on(options: Mapping[str, Any], function: Callable[..., Any], receiver: Callable[..., Any]) -> None:
    """Checks, before any work, the names of the `options` that `function` passes on to the keywords of `receiver`."""
    named = [
        parameter.name
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind is not parameter.VAR_KEYWORD
    ]
    passed = [
        parameter.name
        for parameter in inspect.signature(receiver).parameters.values()
        if parameter.kind is parameter.KEYWORD_ONLY
    ]
    checks.argument_names(function.__name__, options, named + passed)
