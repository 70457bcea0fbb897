"""Run by test_devices.py, in processes of its own: `sharded.py DEVICES [PORT RANK FOLDER]`."""

import sys

import jax
import numpy as np

import jaxbdg as jb


def compare(junction, gradient, **options):
    arguments = {"times": [1.0, 3.0], "bias": {"L": 0.8}, "tolerance": 1e-2, **options}
    many = jb.prepare(junction, **arguments, devices="all")
    one = jb.prepare(junction, **arguments | {"checkpoint": None})
    assert many.settings == one.settings and one.settings["stages"][-1]["rows"] % jax.device_count()
    found = []
    for solver in (one, many):
        result = solver(bias={"L": 0.7})
        found.append(jax.tree.leaves([result.current, result.density, result.pairing, result.bound]))
        if gradient:
            found[-1].append(jax.jit(jax.grad(lambda u, s=solver: s(bias={"L": u}).current["L"].sum()))(0.7))
    for a, b in zip(*found):
        np.testing.assert_allclose(b, a, atol=1e-12, rtol=0)
    print("equal")


def main(case, devices, port=None, rank=None, folder=None):
    jax.config.update("jax_num_cpu_devices", int(devices))
    options = {}
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, num_processes=2, process_id=int(rank), coordinator_bind_address=address)
        options = {"checkpoint": f"{folder}/run.npz", "checkpoint_interval": 0}
    dot = jb.models.dot(level=0.2, phase=1)  # one bound state and four channels: an odd number of rows
    if case == "others":
        compare(dot, False, interaction=jb.Hubbard(-1.0))
        compare(jb.models.kitaev(gap=0.6, mu=0.4, phase=1), False, chunk=7)
    else:
        compare(dot, case == "gradients", chunk=16, **options)


if __name__ == "__main__":
    main(*sys.argv[1:])
