"""test_devices.py starts this in processes of its own: `sharded.py CASE DEVICES [PORT RANK FOLDER]`."""

import json
import sys

import jax
import numpy as np

import jaxbdg as jb


def compute(case, **options):
    dot = jb.models.dot(level=0.2, phase=1)
    if case == "pulses":
        return pulses(dot, "states", **options) + pulses(dot, "contour", **options)
    if case == "ensembles":
        return ensembles(dot, **{name: value for name, value in options.items() if name == "devices"})
    runs = [(dot, {"method": "states", "chunk": 24}), (dot, {"method": "contour"})]
    if case == "others":
        runs = [
            (dot, {"interaction": jb.Hubbard(-1.0), "method": "states"}),
            (jb.models.kitaev(gap=0.6, mu=0.4, phase=1), {"method": "states"}),
        ]
    found = []
    if case == "others":
        found.append(abs(jb.green_functions(dot, [1.0, 2.0], bias={"L": 0.8}, tolerance=1e-2, **options).lesser))
    for junction, extras in runs:
        solver = jb.prepare(junction, [1.0, 3.0], bias={"L": 0.8}, tolerance=1e-2, **extras, **options)
        if solver.settings["method"] == "states":
            assert solver.settings["stages"][-1]["rows"] % (2 if junction is dot else 4)  # they do not divide evenly
        result = solver(bias={"L": 0.7}, circuit=jb.Circuit("R", resistance=1.0) if "interaction" in extras else None)
        found += result.voltage.values()
        found += [result.current["L"], result.density, abs(result.pairing), result.bound.current["R"]]
        if case == "gradients":
            slopes = jax.jit(jax.grad(lambda biases, s=solver: s(bias=biases).current["L"].sum()))
            found += slopes({"L": 0.7, "R": -0.1}).values()
            if extras["method"] == "states":  # one parameter alone is carried forward, through the sums over devices
                found += slopes({"L": 0.7}).values()
    return np.concatenate([np.ravel(one) for one in found]).tolist()


def pulses(junction, method, **options):
    """Four are shared as pulses, and three, which four devices do not divide, as rows."""
    solver = jb.prepare(junction, [1.0, 3.0], bias={"L": 0.8}, tolerance=1e-2, method=method, **options)

    def charge(bias):
        other = {"R": -bias / 4} if method == "contour" else {}  # for reverse mode
        return solver(bias={"L": bias} | other).current["L"].sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(charge)))(np.linspace(0.2, 0.8, 4))
    assert [shard.data.shape for shard in values.addressable_shards] == ([(1,)] * 4 if options else [(4,)])
    as_rows = jax.vmap(charge)(np.linspace(0.2, 0.8, 3)) if method == "states" else []
    return np.concatenate([values, slopes, as_rows]).tolist()


def ensembles(dot, **options):
    """Three junctions on four devices, with values and gradients, and the two levels of one junction as rows."""
    dots, drive = [dot, jb.models.dot(level=0.4, phase=1), jb.models.dot(phase=2)], {"bias": {"L": 0.8}}
    evolver = jb.prepare_evolution(dots, [3.0], **drive, tolerance=1e-2, **options)
    solver = jb.prepare(dots, [3.0], **drive, tolerance=1e-2, **options)
    slopes = jax.jit(jax.grad(lambda biases: abs(evolver(bias=biases).propagator).sum()))
    program = slopes.lower({"L": 0.7, "R": -0.1}).compile()
    assert ("all-reduce" in program.as_text()) == bool(options)  # each device has only its own junction's share
    found = [*program({"L": 0.7, "R": -0.1}).values(), abs(evolver(**drive).u), solver(**drive).current["L"]]
    found.append(jb.evolve(dot, [3.0], **drive, tolerance=1e-2, **options).propagator.imag)
    return np.concatenate([np.ravel(one) for one in found]).tolist()


def sweep(rank, **options):
    """The ranks differ in the number of their legs, so any collective call would hang."""
    result = jb.simulate(jb.models.dot(), [3.0 + 9 * rank], bias={"L": 0.8}, tolerance=1e-2, **options)
    return float(result.current["L"][0])


def main(case, devices, port=None, rank=None, folder=None):
    jax.config.update("jax_platforms", "cpu")  # whose devices can be simulated, also beside a card
    jax.config.update("jax_num_cpu_devices", int(devices))
    options = {}
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, num_processes=2, process_id=int(rank), coordinator_bind_address=address)
        options = {"checkpoint": f"{folder}/run.npz", "checkpoint_interval": 0}
    assert jax.device_count() > 1
    if case == "separate":
        print(json.dumps(sweep(int(rank), **options | {"checkpoint": f"{folder}/run-{rank}.npz"})))
    else:
        print(json.dumps(compute(case, devices="all", **options)))


if __name__ == "__main__":
    main(*sys.argv[1:])
