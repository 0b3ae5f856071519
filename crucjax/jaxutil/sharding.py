"""Groups spread over several devices.

XLA divides most operations among the devices by itself, and turns a sum over groups into a sum of
the devices' sums. It cannot divide a loop over blocks of groups, a factorization or a search, and
would gather all groups for those. They go through `on_each_device`.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from crucjax.jaxutil.loops import vary_alike

T = TypeVar("T")

_WAYS = "host_to_device", "device_to_device"


def mesh_of(tree: Any, kind: AxisType = AxisType.Auto) -> AbstractMesh | None:
    """The mesh that the arrays in `tree` are on, if there is one and its axes are of this kind."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if set(mesh.axis_types) == {kind}), None)


def n_shards(tree: Any) -> int:
    """Into how many equal parts `on_each_device` cuts the leading axis of `tree`."""
    mesh = mesh_of(tree)
    return 1 if mesh is None or len(jax.tree.leaves(tree)[0]) % mesh.size else mesh.size


def on_each_device(function: Callable[..., T], *args: Any) -> T:
    """Apply `function` to each device's part of the leading axis, and join the results.

    It must not be batched: call it through `flat_batch`.
    """
    mesh = mesh_of(args)
    if mesh is None or n_shards(args) == 1:
        return function(*args)
    # The same devices under a new name, since `shard_map` refuses an axis that a caller's `vmap`
    # has spread its data sets over.
    row, parts = AbstractMesh((mesh.size,), ("part",), (AxisType.Auto,)), PartitionSpec("part")
    split = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    args = lax.with_sharding_constraint(args, split)
    with jax.sharding.use_abstract_mesh(row):
        results = jax.shard_map(function, in_specs=parts, out_specs=parts, check_vma=False)(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return lax.with_sharding_constraint(jax.sharding.reshard(results, PartitionSpec()), split)


def sent_explicitly(args: T) -> T:
    """Under a `jax.transfer_guard`, send host values and settings to where the data is.

    `jit` would send them implicitly, which is quicker.
    """
    if not any(getattr(jax.config, f"jax_transfer_guard_{way}") for way in _WAYS):
        return args
    placed = (getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(args))
    mesh = next((found.mesh for found in placed if isinstance(found, NamedSharding)), None)
    everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())

    def send(leaf: Any) -> Any:
        adrift = isinstance(leaf, jax.Array) and not leaf.committed
        return (
            jax.device_put(leaf, everywhere)
            if adrift or isinstance(leaf, np.ndarray | np.generic)
            else leaf
        )

    return jax.tree.map(send, args)


def check_processes_agree(leaves: Sequence[Any]) -> None:
    """Raise in every process unless all pass the same shapes, and the same unsharded arrays.

    Beside an array that spans processes, JAX takes that for granted, and mixes what differs.
    """
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array | np.ndarray)]
    spread = [a for a in arrays if isinstance(a, jax.Array) and not a.is_fully_addressable]
    taking_part = {device.process_index for array in spread for device in array.devices()}
    if len(taking_part) < jax.process_count():  # the others would never answer
        return
    shapes, values = zlib.crc32(repr([array.shape for array in arrays]).encode()), 0
    for array in arrays:
        if getattr(array, "is_fully_addressable", True):
            is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
            plain = jax.random.key_data(array) if is_key else array
            values = zlib.crc32(np.asarray(jax.device_get(plain)).tobytes(), values)
    with jax.set_mesh(None):
        digests = multihost_utils.process_allgather(np.array([shapes, values], np.uint32))
    other_shapes, other_values = (digests != digests[0]).any(0)
    if other_shapes:
        raise ValueError(
            "The processes passed arrays of different shapes. Give each as many groups and rows, "
            "and fill up with empty ones."
        )
    if other_values:
        raise ValueError(
            "An argument that is not sharded differs between the processes. Use the same key and "
            "settings in all. Shard a process's own rows with "
            "jax.make_array_from_process_local_data."
        )


def with_any_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """Let `function` take arrays on a mesh with explicit axes, as `jax.make_mesh` gives.

    Inside, the axes are left to XLA. A result that is as long as a sharded input is sharded like
    it, and every device gets the others whole. Inside a caller's `shard_map`, all inputs vary
    between devices if one does, so that no derivative needs a sum over devices within a loop.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **static: Any) -> T:
        mesh = mesh_of(args, AxisType.Explicit)
        if mesh is None:
            return function(*vary_alike(args), **static)
        types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
        axes = {t.shape[:1]: t.sharding.spec[:1] for t in types if any(t.sharding.spec[:1])}

        def release(leaf: Any) -> Any:
            is_array = isinstance(leaf, jax.Array)
            return jax.sharding.reshard(leaf, PartitionSpec()) if is_array else leaf

        def restore(leaf: jax.Array) -> jax.Array:
            spec = PartitionSpec(*axes.get(leaf.shape[:1], ()))
            return jax.sharding.reshard(leaf, NamedSharding(mesh, spec))

        automatic = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
        with jax.sharding.use_abstract_mesh(automatic):
            result = function(*jax.tree.map(release, args), **static)
        return jax.tree.map(restore, result)

    return wrapped
