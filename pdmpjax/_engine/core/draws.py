"""Random numbers as a pure function of a path's seed, a stream and a counter.

The generator is JAX's Threefry-2x32 (Salmon et al. 2011). Its rounds are written out
because on CPU `jax.random` runs them in a loop, which does not fuse.
"""

import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from pdmpjax._compilers.xla.elementary import log_of_normal
from pdmpjax._compilers.xla.private import as_jax_array, is_tracer

Seed = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]  # one, or one for each lane
# The two words of a `Seed`, and then the key itself if its generator is not Threefry.
EnsembleSeed = tuple[Array, ...]

# The constants of Threefry-2x32.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


class Stream(enum.IntEnum):
    PATH = 0  # what `jax.random.fold_in` and `split` use
    WAIT = 1
    CHANNEL = 2
    JUMP = 3
    DELAY = 4
    START = 5
    NOISE = 6


@jax.jit
def threefry(seed: Seed, high: ArrayLike, low: ArrayLike) -> Seed:
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ _KEY_PARITY)
    a, b = schedule[0] + high, schedule[1] + low
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            a = lax.add(a, b)
            up = lax.shift_left(b, np.uint32(bits))
            down = lax.shift_right_logical(b, np.uint32(32 - bits))
            b = lax.bitwise_xor(a, lax.bitwise_or(up, down))
        a = a + schedule[block % 3]
        b = b + schedule[(block + 1) % 3] + np.uint32(block)
    return a, b


def derive(seed: Seed, stream: Stream, counter: ArrayLike) -> Seed:
    return threefry(seed[:2], np.uint32(stream), jnp.asarray(counter).astype(np.uint32))


def seed_of(key: PRNGKeyArray) -> Seed:
    words = jax.random.key_data(key)
    if words.shape != (2,):  # a key of another generator
        words = jax.random.bits(key, (2,), np.uint32)
    first, second = words if is_tracer(words) else np.asarray(words)
    return as_jax_array(first), as_jax_array(second)


def ensemble_seed(key: PRNGKeyArray) -> Any:
    """The key's seed, followed by the key if only `jax.random.fold_in` can fold it."""
    is_threefry = str(jax.random.key_impl(key)) == "threefry2x32"
    return seed_of(key) if is_threefry else (*seed_of(key), key)


def path_seeds(seed: EnsembleSeed, index: Array) -> tuple[Array, Array]:
    """For each i, the seed of `jax.random.fold_in(key, i)`."""
    if len(seed) == 2:
        # From jax 0.11.0 to 0.12.0, XLA never finishes compiling two chained calls of
        # the generator for a CPU, if it may fuse them.
        return lax.optimization_barrier(derive(seed, Stream.PATH, index))
    if index.ndim == 0:
        return seed_of(jax.random.fold_in(seed[2], index))
    # Under vmap, some generators draw for the whole batch from its first key.
    return lax.map(lambda i: seed_of(jax.random.fold_in(seed[2], i)), index)


def key_for(seed: Seed, stream: Stream, counter: ArrayLike) -> PRNGKeyArray:
    words = jnp.stack(derive(seed, stream, counter))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def scattered(slots: Array, count: int) -> Array:
    """Permute `range(count)` so that neighbouring `slots` land far apart. The stride is
    near the golden section."""
    stride = max(round(0.618 * min(count, 2**32 // count)), 1)
    while math.gcd(stride, count) > 1:
        stride += 1
    return (slots.astype(np.uint32) * np.uint32(stride) % count).astype(np.int32)


def uniform(bits: Seed, dtype: DTypeLike) -> Float[Array, ""]:
    """Uniform on (0, 1): 53 bits in float64, and the same number rounded in float32."""
    high, low = bits
    if dtype == np.float64:
        rest = (low >> 11).astype(np.int32).astype(dtype)
        value = high.astype(dtype) * 2.0**-32 + (rest + 0.5) * 2.0**-53
    else:
        value = (high.astype(dtype) + 0.5) * 2.0**-32
    return jnp.minimum(value, 1 - jnp.finfo(dtype).epsneg)


def exponential(bits: Seed, dtype: DTypeLike) -> Float[Array, ""]:
    u = uniform(bits, dtype)
    return -(log_of_normal(u) if dtype == np.float64 else jnp.log(u))
