"""The types of the public functions' arguments, and their way from a call into checked values."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg.drive.controls import parse_drive
from jaxbdg.pulses import PulseLike
from jaxbdg.system.junction import Junction, check_junction, phases_between
from jaxbdg.transient.options import parse_options
from jaxbdg.transient.start import Request

Bias: TypeAlias = Mapping[str, PulseLike]
Gate: TypeAlias = Mapping[Any, PulseLike]  # its keys, and those of the next two, are sites or tuples of them
Peierls: TypeAlias = Mapping[Any, PulseLike]
Pairing: TypeAlias = Mapping[Any, PulseLike]
Terms: TypeAlias = Sequence[tuple[ArrayLike, PulseLike]]

DRIVES = "bias", "phase", "gate", "peierls", "pairing", "terms"

P = ParamSpec("P")
T = TypeVar("T")


def parse_request(junction: Junction, times: ArrayLike, **keywords: Any) -> Request:
    """Checks all arguments of `simulate`, which are given by name."""
    pulses = {name: keywords.pop(name) for name in DRIVES}
    drive = parse_drive(check_junction(junction, in_time=True), **pulses)
    if isinstance(keywords.get("occupations"), Junction):
        phases_between(junction, keywords["occupations"])
    return Request(junction, checks.output_times(times), drive, parse_options(keywords))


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
