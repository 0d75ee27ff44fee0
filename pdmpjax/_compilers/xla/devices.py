"""Spreading work over all devices, on this host and on others."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .backend import chosen_device, device, on_cpu
from .private import is_traced, known_value, set_mesh
from .resources import n_threads

_AXIS = "pdmpjax_devices"
# XLA runs at most this many programs at a time on one CPU device.
_CALLS_AT_ONCE = 32


def n_devices() -> int:
    """How many devices share a run. Inside the caller's own `shard_map`, one."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return 1 if mesh.manual_axes else mesh.size
    return 1 if chosen_device() else jax.device_count()


def for_each_thread() -> list:
    """A device for each thread that runs paths: every GPU once, or as few CPU devices
    as will keep the cores busy."""
    devices = [device()] if n_devices() == 1 else jax.local_devices()
    if not on_cpu():
        return devices
    return [each for each in devices for _ in range(_CALLS_AT_ONCE)][: n_threads()]


@contextlib.contextmanager
def following(arguments: PyTree) -> Iterator[Any]:
    """Run where the caller has put its arrays. Gives the arguments to run with."""
    if jax.device_count() == 1 and on_cpu() and jax.sharding.get_abstract_mesh().empty:
        yield arguments
        return
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
    with contextlib.ExitStack() as stack:
        if is_traced(()):
            meshes = [jax.typeof(x).sharding.mesh for x in arrays]
            meshes = [jax.sharding.get_abstract_mesh(), *meshes]
            if mesh := next((x for x in meshes if not x.empty), None):
                stack.enter_context(jax.sharding.use_abstract_mesh(mesh))
        elif is_traced(arrays):  # under `grad` or `vmap`, where nothing can be moved
            values = [known_value(x) for x in arrays]
            for x in [x for x in values if getattr(x, "committed", False)][:1]:
                mesh, first = getattr(x.sharding, "mesh", None), next(iter(x.devices()))
                stack.enter_context(
                    set_mesh(mesh) if mesh else jax.default_device(first)
                )
        elif jax.process_count() == 1:
            # Paths are spread by the library's own threads and mesh.
            stack.enter_context(set_mesh(None))
            if placed := {each for x in arrays if x.committed for each in x.devices()}:
                if len(placed) == 1:
                    stack.enter_context(jax.default_device(placed.pop()))
                arguments = unplaced(arguments)
        yield arguments


@contextlib.contextmanager
def on_one_device(own: PyTree) -> Iterator[None]:
    """Run on the device `own`, whatever mesh the caller has set."""
    with set_mesh(None), jax.default_device(own):
        yield


def unplaced(tree: PyTree) -> PyTree:
    """The same values, free to go to whichever device needs them."""
    return jax.tree.map(_unplaced, tree)


def _unplaced(leaf: PyTree) -> Any:
    if not (isinstance(leaf, jax.Array) and leaf.committed):
        return leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        words = _unplaced(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    return jnp.asarray(
        leaf.item() if leaf.weak_type and not leaf.ndim else np.array(leaf)
    )


def on_each_device(fn: Callable, *args: PyTree) -> PyTree:
    """`fn(device_index, *args)` on every device, joined along the leading axis."""
    if n_devices() == 1:
        return fn(jnp.int32(0), *args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    mesh: Any = jax.sharding.get_abstract_mesh()
    # Every device gets the whole result in two cases: across hosts, so that any host
    # can read it, and on a mesh with explicit axes, which would forbid slicing it.
    everywhere = jax.process_count() > 1 or bool(mesh.explicit_axes)
    if mesh.empty:
        mesh = Mesh(np.array(jax.devices()), (_AXIS,))
    elif mesh.explicit_axes:
        arrays = jax.sharding.reshard(arrays, PartitionSpec())
    axes = mesh.axis_names

    def own_share(arrays: PyTree) -> Any:
        share = fn(lax.axis_index(axes), *eqx.combine(arrays, rest))
        return lax.all_gather(share, axes, tiled=True) if everywhere else share

    return jax.shard_map(
        own_share,
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec() if everywhere else PartitionSpec(axes),
        check_vma=False,  # diffrax's loops do not mark what varies
    )(arrays)
