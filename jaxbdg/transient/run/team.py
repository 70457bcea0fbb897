"""The devices that share the rows of a run, and the processes that own them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int, Shaped

from jaxbdg._util.arrays import AnyArray
from jaxbdg._util.machine import default_device
from jaxbdg.transient.propagate import ROWS


class Team:
    """The devices of one run, of which `device` is the first in this process.

    Processes that run separate sweeps are separate teams, and never wait for each other. Tiles and legs suit the
    platform that it is `sized_for`, which by default is its own.
    """

    def __init__(self, devices: Sequence[jax.Device] | None, sized_for: str | None = None) -> None:
        self.device_mesh = None if devices is None else Mesh(np.array(devices), (ROWS,))
        self.size = len(devices or [None])
        processes = {device.process_index for device in devices or []} or {jax.process_index()}
        self.spans_processes = len(processes) > 1
        self.is_leader = jax.process_index() == min(processes)
        local = [device for device in devices or [default_device()] if device.process_index == jax.process_index()]
        if not local:
            raise ValueError("devices lists no device of this process. Give 'all', or some of jax.local_devices().")
        self.device = local[0]
        self.sized_for = sized_for or self.device.platform

    def place(self, tree: Any, specs: Any = None) -> Any:
        """Sends arrays to the devices once, sharded as `specs` says or else whole. It waits for no other process."""
        if self.device_mesh is None:
            return jax.device_put(tree)

        def send(array: np.ndarray, spec: PartitionSpec) -> jax.Array:
            return jax.make_array_from_callback(np.shape(array), self._sharding(spec), array.__getitem__)

        return jax.tree.map(send, tree, specs or jax.tree.map(lambda _: PartitionSpec(), tree))

    def _sharding(self, spec: PartitionSpec) -> NamedSharding:
        assert self.device_mesh is not None
        return NamedSharding(self.device_mesh, spec)

    def check_agreement(self, sizes: Int[np.ndarray, " n"]) -> None:
        """Raises an error unless all processes have planned these sizes. Otherwise they would wait for ever."""
        if (self.gather(sizes) != sizes).any():
            raise ValueError("devices: the processes planned different grids. Give all of them the same input.")

    def whole(self, array: Shaped[AnyArray, "..."]) -> Shaped[np.ndarray, "..."]:
        """An array with the shards that other processes hold. All of them must ask."""
        if self.spans_processes and not getattr(array, "is_fully_addressable", True):
            array = jax.jit(_same, out_shardings=self._sharding(PartitionSpec()))(array)
        return np.asarray(array)

    def gather(self, values: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "devices *shape"]:
        """What each process passes in, along a new first axis."""
        if not self.spans_processes:
            return values[None]
        sharding = self._sharding(PartitionSpec(ROWS))
        return self.whole(jax.make_array_from_callback((self.size, *values.shape), sharding, lambda _: values[None]))


def _same(array: jax.Array) -> jax.Array:
    return array
