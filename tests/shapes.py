"""Calls every path of the library with the shapes in its annotations checked, and prints those that do not hold.

jaxtyping's import hook changes every function, so this runs in a process of its own.
"""

import functools
import inspect
import sys
import typing

import jaxtyping
import numpy as np

wrong, checked = {}, set()


def _shape_of(annotation):
    """The annotation's axes for any array of any type, or None if it has none."""
    options = typing.get_args(annotation) if typing.get_origin(annotation) is typing.Union else [annotation]
    axes = [option.dim_str for option in options if hasattr(option, "dim_str")]
    return jaxtyping.Shaped[typing.Any, axes[0]] if len(set(axes)) == 1 else None


def check(function):
    """A type checker for jaxtyping that looks only at shapes, and goes on after a mistake."""
    signature = inspect.signature(function)
    shapes = {name: _shape_of(parameter.annotation) for name, parameter in signature.parameters.items()}
    shapes["return"] = _shape_of(signature.return_annotation)

    def look_at(name, value):
        if shapes[name] and hasattr(value, "shape"):
            label = f"{function.__module__}.{function.__qualname__}: {name} {shapes[name].dim_str!r}"
            checked.add(label)
            try:
                holds = isinstance(value, shapes[name])
            except jaxtyping.AnnotationError:
                holds = False
            if not holds:
                wrong.setdefault(label, f"{label} is {value.shape}")

    @functools.wraps(function)
    def checking(*arguments, **keywords):
        for name, value in signature.bind(*arguments, **keywords).arguments.items():
            look_at(name, value)
        look_at("return", result := function(*arguments, **keywords))
        return result

    return checking if any(shapes.values()) else function


def call_everything():
    import jax
    from referees.strips import strip

    import jaxbdg as jb
    from jaxbdg.pulses import Ramp, Sine, Step

    times, loose = np.linspace(0, 3, 7), {"tolerance": 1e-2}
    dot, wire = jb.models.dot(level=0.3, lead_hopping=2.0, phase=0.5), jb.models.rashba(2, zeeman=1.5, phase=1.0)
    evolver = jb.prepare_evolution([dot, dot], times, gate={0: Step(0.3, stop=1.0)}, **loose)
    jax.jit(lambda stop: evolver(gate={0: Step(0.3, stop=stop)}).fidelity(np.eye(2)))(1.2)
    jb.evolve(wire, times, initial=(np.ones((3, 4)), np.zeros((3, 4))), **loose)
    shunted = jb.Circuit("L", resistance=2.0, source=0.3)
    jb.simulate(dot, times, circuit=shunted, gate={0: lambda t: 0.1 * t}, interaction=jb.Hubbard(-0.5), **loose)
    jb.simulate(jb.models.dot(dynes=0.05), times, gate={0: Sine(0.2, 1.0)}, filling={1: 1}, occupations=True, **loose)
    jb.simulate(jb.models.chain(82, lead_hopping=2.0), [0.5], bias={"L": 0.8}, method="states", **loose)
    clean = strip(np.outer(np.cos(np.arange(8)), np.ones(3)), (0, 1), mu=3.2, temperature=0.2)
    jb.simulate(clean, [1.0], bias={"L": Ramp(0.8, 0.5)}, method="contour", **loose)
    jb.green_functions(dot, times[:3], gate={0: 0.2}, **loose)
    for method in ("contour", "states"):
        solver = jb.prepare(dot, times, bias={"L": Step(0.8, 0, 2.0)}, occupations=True, method=method, **loose)
        jax.eval_shape(lambda stop, solver=solver: solver(bias={"L": Step(0.8, 0, stop)}), 2.2)
    jb.equilibrium(wire), jb.equilibrium(jb.models.kitaev(phase=1.0)), jb.bound_states(wire).in_lead("L", 3)
    jb.scattering_matrix(wire, 1.7), jb.analysis.current_phase(wire, [0.3])
    jb.steady_state(jb.models.point_contact(0.7), bias={"L": 0.6}, **loose).at(times)
    jb.analysis.iv_curve(jb.models.dot(dynes=0.1, temperature=0.1), [0.0, 1.5], **loose).noise.sum()
    jb.admittance(dot, [0.5, 1.7, 2.5], filling={1: 0.5}, **loose)
    tone = {"L": Sine(0.2, 1.7)}
    curve = jb.prepare_stationary(jb.analysis.iv_curve, dot, [1.9], bias=tone, **loose)
    jax.eval_shape(lambda bias: curve(dot, bias, bias=tone).current, np.ones(2))
    for function, drive in [(jb.equilibrium, {}), (jb.steady_state, {"bias": {"L": 1.9}})]:
        prepared = jb.prepare_stationary(function, dot, **drive, **loose)
        jax.eval_shape(lambda solver=prepared, drive=drive: solver(dot, **drive).density)


if __name__ == "__main__":
    sys.modules["shapes"] = sys.modules[__name__]
    with jaxtyping.install_import_hook("jaxbdg", "shapes.check"):
        import jaxbdg  # noqa: F401
    call_everything()
    print(len(checked), *sorted(wrong.values()), sep="\n")
