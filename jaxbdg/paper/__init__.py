"""The eight result figures of G. Stefanucci, E. Perfetto and M. Cini, Phys. Rev. B 81, 115446 (2010)."""

from collections.abc import Callable

from matplotlib.figure import Figure

from jaxbdg.paper import chains, dots

__all__ = ["FIGURES", "draw"]

FIGURES: dict[str, Callable[[], Figure]] = {
    "normal-dot": dots.normal_dot,
    "dc-bias": dots.dc_bias,
    "spectra": dots.spectra,
    "switch-off": dots.switch_off,
    "microwaves": dots.microwaves,
    "dc-microwaves": dots.dc_microwaves,
    "chain": chains.reflections,
    "chain-photons": chains.photon_assisted,
}


def check_name(name: str) -> None:
    if name not in FIGURES:
        raise ValueError(f"There is no figure named {name!r}. Choose from {', '.join(FIGURES)}.")


def draw(name: str) -> Figure:
    """Compute and draw one of `FIGURES`."""
    check_name(name)
    return FIGURES[name]()
