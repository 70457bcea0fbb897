"""Operators on one site, in each of kwant's three forms: a matrix, a dict by site family, or a function of the site."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxbdg._util import checks

OnSite: TypeAlias = Callable[[Any, int], np.ndarray]  # from a site and its number of orbitals to the square matrix


def on_site(name: str, given: Any, params: Mapping[str, Any] | None) -> OnSite:
    """The operator that was given as the argument `name`.

    A function takes the site, and any of `params` by name. A number stands for a multiple of the identity, and a list
    for a diagonal.
    """
    if isinstance(given, Mapping):
        arguments: list[Any] = []
    elif callable(given):
        arguments = _further_arguments(name, given, params or {})
    else:
        given = checks.square(name, given)

    def of_site(site: Any, orbitals: int) -> np.ndarray:
        if isinstance(given, Mapping):
            if site.family not in given:
                raise ValueError(f"{name} has no entry for the family of {site}. Give one for each site family.")
            matrix = checks.numbers(name, given[site.family])
        else:
            matrix = checks.numbers(name, given(site, *arguments)) if callable(given) else given
        if matrix.ndim < 2:
            matrix = np.diag(matrix) if matrix.ndim else matrix * np.eye(orbitals)
        if matrix.shape != (orbitals, orbitals):
            raise ValueError(
                f"{name} acts on {len(matrix)} orbitals, but {site} has {orbitals}. Check norbs, or give a dict by "
                "site family or a function of the site."
            )
        return matrix

    return of_site


def _further_arguments(name: str, function: Callable[..., Any], params: Mapping[str, Any]) -> list[Any]:
    """The values of the function's parameters after the site."""
    try:
        _, *parameters = inspect.signature(function).parameters.values()
    except ValueError:  # it has no signature that Python can read, or no parameter at all
        return []
    needed = [
        parameter.name
        for parameter in parameters
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD and parameter.default is parameter.empty
    ]
    if missing := [key for key in needed if key not in params]:
        raise TypeError(f"{name} takes the parameters {missing} after the site. Give their values in params.")
    return [params[key] for key in needed]
