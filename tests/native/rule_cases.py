"""For each primitive, a way to draw a call of it: a function and its operands."""

import functools

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax
from jax._src.lax import lax as private_lax

from pdmpjax._compilers.xla.private import sum_in_batch

FLOATS = ["float32", "float64"]
SIGNED = ["int8", "int16", "int32", "int64"]
INTEGERS = [*SIGNED, "uint8", "uint16", "uint32", "uint64"]
NUMBERS = FLOATS * 3 + INTEGERS
ANY = [*NUMBERS, "bool", "bool"]
CASES = {}


class Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def one_of(self, options):
        return options[self.rng.integers(len(options))]

    def below(self, n):
        return int(self.rng.integers(n))

    def shape(self, least_rank=0, empty=True):
        """Small enough for registers, or not."""
        rank = self.one_of([r for r in (0, 1, 1, 2, 2, 3) if r >= least_rank])
        sizes = [1, 2, 3, 3, 5, 7] + [0] * (empty and not self.below(3))
        sizes += [19, 41, 70] * (rank == 1) + [12] * (rank == 2)
        return tuple(self.one_of(sizes) for _ in range(rank))

    def axes(self, rank):
        return tuple(k for k in range(rank) if self.below(2))

    def plain(self, shape, dtype):
        return (
            np.asarray(self.rng.integers(-4, 9, shape) / 2)
            .astype(dtype if dtype in FLOATS else "int64")
            .astype(dtype)
        )

    def between(self, low, high, shape, dtype):
        return np.asarray(self.rng.uniform(low, high, shape), dtype)

    def awkward(self, shape, dtype):
        if dtype == "bool":
            return np.asarray(self.rng.random(shape) < 0.5)
        if dtype in FLOATS:
            info = np.finfo(dtype)
            odd = [0.0, np.inf, np.nan, 1, 2, 3, 0.5, 2.5, 1e-10, 88.5, 709.5, 1e10]
            odd += [info.max, 4 * info.tiny, 2.0**31, 2.0**32, 2.0**63, 2.0**64, 255.5]
            odd = np.array(odd + [-x for x in odd], dtype)
            usual = self.rng.normal(size=shape) * 10 ** self.rng.uniform(-2, 2, shape)
        else:
            info = np.iinfo(dtype)
            odd = [0, 1, 2, info.bits - 1, info.bits, info.min, info.max, info.max - 1]
            odd = np.array(odd + [-1, -1, -2] * (info.min < 0), dtype)
            usual = self.rng.integers(info.min, info.max, shape, dtype)
            usual = usual >> self.rng.integers(info.bits, size=shape).astype(dtype)
        chosen = odd[self.rng.integers(len(odd), size=shape)]
        return np.where(self.rng.random(shape) < 0.5, chosen, np.asarray(usual, dtype))

    def array(self, dtypes=ANY, **shape):
        return self.awkward(self.shape(**shape), self.one_of(dtypes))

    def index(self, shape, n, dtype=None):
        """In range, just outside it, or far outside."""
        dtype = dtype or self.one_of(["int32", "int32", "int64", "uint32", "int8"])
        near = self.rng.integers(-2, n + 2, shape).astype(dtype)
        return np.where(self.rng.random(shape) < 0.8, near, self.awkward(shape, dtype))


def case(*names):
    def register(fn):
        CASES.update({name: functools.partial(fn, name) for name in names})
        return fn

    return register


def elementwise(names, n_operands, dtypes):
    def draw_call(name, draw):
        shape, dtype = draw.shape(), draw.one_of(dtypes)
        shapes = [shape] + [draw.one_of([shape, shape, ()])] * (n_operands - 1)
        return getattr(lax, name), [draw.awkward(x, dtype) for x in shapes]

    case(*(name for name in names.split() if hasattr(lax, name)))(draw_call)


elementwise(
    """
    acos acosh asin asinh atan atanh bessel_i0e bessel_i1e cbrt ceil cos cosh erf erfc
    erf_inv exp exp2 expm1 floor is_finite log log1p log2 logistic round rsqrt sin sinh
    sqrt tan tanh acospi asinpi atanpi cospi sinpi tanpi exp2m1 log2p1 one_minus_square
    """,
    1,
    FLOATS,
)
elementwise("abs", 1, FLOATS + SIGNED)
elementwise("neg sign square", 1, NUMBERS)
elementwise("bitwise_not clz population_count", 1, INTEGERS)
elementwise("add sub mul div rem", 2, NUMBERS)
elementwise("max min eq ne lt le gt ge", 2, ANY)
elementwise("atan2 atan2pi nextafter pow", 2, FLOATS)
elementwise("bitwise_and bitwise_or bitwise_xor", 2, [*INTEGERS, "bool"])
elementwise("shift_left shift_right_arithmetic shift_right_logical mulhi", 2, INTEGERS)


@case(*(name for name in ("fma", "fmuladd") if hasattr(lax, name)))
def _(name, draw):
    shape, dtype = draw.shape(), draw.one_of(FLOATS)
    return getattr(lax, name), [draw.plain(shape, dtype) for _ in range(3)]


@case("lgamma", "digamma")
def _(name, draw):
    x = draw.array(["float64"])
    return getattr(lax, name), [np.where(np.abs(x) > 1e300, 7.0, x)]


@case("igamma", "igammac", "igamma_grad_a", "random_gamma_grad", "zeta", "polygamma")
def _(name, draw):
    shape, dtype = draw.shape(), draw.one_of(FLOATS)
    a, x = (draw.between(low, 9, shape, dtype) for low in (1.1, 0.1))
    return getattr(lax, name), [np.floor(a) - 1 if name == "polygamma" else a, x]


@case("betainc")
def _(name, draw):
    shape, dtype = draw.shape(), draw.one_of(FLOATS)
    return lax.betainc, [draw.between(0, high, shape, dtype) for high in (9, 9, 1)]


@case("round_to_even")
def _(name, draw):
    return jnp.round, [draw.array(FLOATS)]


@case("integer_pow")
def _(name, draw):
    x = draw.array(NUMBERS)
    y = draw.below(6) - 3 * (x.dtype.kind == "f")
    return lambda x: lax.integer_pow(x, y), [x]


@case("pow_of_integer")
def _(name, draw):
    x = draw.array(FLOATS)
    return lax.pow, [x, draw.plain(x.shape, "int32")]


@case("add_any")
def _(name, draw):
    return jax.grad(lambda x: jnp.sum(x * x + x)), [draw.plain(draw.shape(), "float32")]


@case("clamp")
def _(name, draw):
    x = draw.array(NUMBERS)
    return lax.clamp, [draw.awkward((), x.dtype), x, draw.awkward(x.shape, x.dtype)]


@case("select_n")
def _(name, draw):
    x, n = draw.array(), draw.one_of([2, 2, 3, 5])
    shape = draw.one_of([x.shape, ()])
    which = draw.awkward(shape, "bool") if n == 2 else draw.index(shape, n, "int32")
    return lax.select_n, [which, *(draw.awkward(x.shape, x.dtype) for _ in range(n))]


@case("convert", "convert_again")
def _(name, draw):
    return lambda x: [lax.convert_element_type(x, t) for t in set(ANY)], [draw.array()]


@case("bitcast")
def _(name, draw):
    old, new = (np.dtype(draw.one_of(NUMBERS)) for _ in range(2))
    parts = (new.itemsize // old.itemsize,) * (new.itemsize > old.itemsize)
    x = draw.awkward(draw.shape() + parts, old.name)

    def as_bits(x):
        return lax.bitcast_convert_type(
            lax.bitcast_convert_type(x, new), f"u{new.itemsize}"
        )

    return as_bits, [x]


@case("searchsorted")
def _(name, draw):
    x, side = draw.array(FLOATS), draw.one_of(["left", "right"])
    known = np.sort(draw.awkward((draw.one_of([1, 6, 50]),), x.dtype))
    return lambda *xs: jnp.searchsorted(*xs, side=side), [known, x]


@case("reshape", "transpose", "rev", "broadcast", "tile", "squeeze", "iota")
def _(name, draw):
    x = draw.array()
    order, axes = tuple(map(int, draw.rng.permutation(x.ndim))), draw.axes(x.ndim)
    shape = tuple(x.shape[k] for k in order)
    return {
        "reshape": lambda x: (lax.reshape(x, shape), lax.reshape(x, (x.size,), order)),
        "transpose": lambda x: lax.transpose(x, order).reshape(x.shape),
        "rev": lambda x: lax.rev(x, axes),
        "broadcast": lambda x: jnp.broadcast_to(x[..., None], (2, *x.shape, 3)),
        "tile": lambda x: lax.tile(x, [1 + k for k in order]),
        "squeeze": lambda x: jnp.squeeze(x),
        "iota": lambda x: [lax.broadcasted_iota("float32", x.shape, k) for k in axes],
    }[name], [x]


@case("slice", "pad")
def _(name, draw):
    x = draw.array(least_rank=1)
    if name == "pad":
        sides = [
            (draw.below(4) - (n > 1), draw.below(4) - (n > 1), draw.below(3))
            for n in x.shape
        ]
        return lambda x, y: lax.pad(x, y, sides), [x, draw.awkward((), x.dtype)]
    starts, ends = zip(
        *(sorted(draw.below(n + 1) for _ in "ab") for n in x.shape), strict=True
    )
    strides = [1 + draw.below(3) for _ in x.shape]
    return lambda x: lax.slice(x, starts, ends, strides), [x]


@case("concatenate", "stack", "split", "unstack")
def _(name, draw):
    x = draw.array(least_rank=1)
    axis, y = draw.below(x.ndim), draw.awkward(x.shape, x.dtype)
    cut = draw.below(x.shape[axis] + 1)
    return {
        "concatenate": lambda x, y: lax.concatenate(
            [x, *jnp.split(y, [cut], axis)[::-1]], axis
        ),
        "stack": lambda x, y: jnp.stack([x, y, x], axis),
        "split": lambda x, y: jnp.split(x, [cut], axis),
        "unstack": lambda x, y: jnp.unstack(x, axis=axis),
    }[name], [x, y]


@case("empty", "empty2")
def _(name, draw):
    def blank(x):
        if name == "empty":
            return lax.empty(x.shape, x.dtype)
        space = jax.typeof(x).memory_space
        return jnp.broadcast_to(
            private_lax.empty2(x.dtype, memory_space=space), x.shape
        )

    return lambda x: blank(x).at[...].set(x), [draw.array()]


@case("eq_to")
def _(name, draw):
    x = draw.array(FLOATS)
    return lax.eq_to_p.bind, [x, draw.awkward(x.shape, x.dtype)]


@case("dynamic_slice", "dynamic_update_slice")
def _(name, draw):
    x, kind = draw.array(least_rank=1), draw.one_of(["int32", "int64"])
    window = tuple(draw.one_of([min(n, 1), draw.below(n + 1)]) for n in x.shape)
    starts = [draw.index((), n, kind) for n in x.shape]
    if name == "dynamic_slice":
        return lambda x, *at: lax.dynamic_slice(x, at, window), [x, *starts]

    def update(x, new, *at):
        return lax.dynamic_update_slice(x, new, at)

    return update, [x, draw.awkward(window, x.dtype), *starts]


def _place(draw, x, shape):
    axis = draw.below(x.ndim)
    return axis, draw.index(shape, x.shape[axis])


@case("gather", "gather_of_constant", "take_along_axis")
def _(name, draw):
    x, mode = draw.array(least_rank=1, empty=False), draw.one_of(["clip", "fill"])
    axis, at = _place(draw, x, draw.shape()[:2])
    if name == "take_along_axis":
        at = draw.index(x.shape, x.shape[axis], "int32")
        return lambda x, at: jnp.take_along_axis(x, at, axis, mode), [x, at]
    mode = draw.one_of([mode, "promise_in_bounds"])

    def take(at, x=x):
        return jnp.asarray(x).at[(slice(None),) * axis + (at,)].get(mode=mode)

    if name == "gather":
        return take, [at, x]
    return lambda at: jax.jit(take)(at), [at]


@case(*(f"scatter_{x}" for x in "set add subtract multiply min max apply".split()))  # noqa: SIM905
def _(name, draw):
    verb, mode = name.removeprefix("scatter_"), draw.one_of(["clip", "drop"])
    x = draw.plain(draw.shape(least_rank=1, empty=False), draw.one_of(NUMBERS))
    # Which of two writes to one place wins is not defined.
    axis, at = _place(
        draw, x, () if verb == "set" else draw.one_of([draw.shape()[:1], (2, 24)])
    )
    new = draw.plain(x.shape[:axis] + at.shape + x.shape[axis + 1 :], x.dtype)

    def scatter(x, at, new):
        method = getattr(x.at[(slice(None),) * axis + (at,)], verb)
        return method(jnp.negative if verb == "apply" else new, mode=mode)

    return scatter, [x, at, new]


@case("scatter_in_batch")
def _(name, draw):
    x = draw.array(least_rank=2, empty=False)
    at = draw.index(x.shape[:1], x.shape[1])
    return jax.vmap(lambda row, i: row.at[i].set(row[0])), [x, at]


@case(*(f"reduce_{x}" for x in "sum prod max min and or xor".split()))  # noqa: SIM905
def _(name, draw):
    is_logical = name in ("reduce_and", "reduce_or", "reduce_xor")
    x = draw.array([*INTEGERS, "bool", "bool"] if is_logical else NUMBERS)
    if name in ("reduce_sum", "reduce_prod") and x.dtype.kind == "f":
        x = np.where(np.isfinite(x), draw.between(0.9, 1.1, x.shape, x.dtype), x)
    axes = draw.axes(x.ndim)
    return lambda x: getattr(lax, name)(x, axes), [x]


@case("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")
def _(name, draw):
    x = draw.array(FLOATS if name == "cumlogsumexp" else NUMBERS, least_rank=1)
    if name not in ("cummax", "cummin") and x.dtype.kind == "f":
        x = draw.between(0.9, 1.1, x.shape, x.dtype)
    axis, reverse = draw.below(x.ndim), bool(draw.below(2))
    return lambda x: getattr(lax, name)(x, axis, reverse), [x]


@case("argmax", "argmin", "sort", "top_k")
def _(name, draw):
    x = draw.array(NUMBERS, least_rank=1, empty=False)
    axis, k = draw.below(x.ndim), 1 + draw.below(x.shape[-1])
    if name == "sort":
        n_keys = 1 + draw.below(2)
        return lambda *xs: lax.sort(xs, axis, True, n_keys), [
            x,
            draw.plain(x.shape, "int32"),
        ]
    if name == "top_k":
        return lambda x: lax.top_k(x, k), [np.where(x == x, x, 1).astype(x.dtype)]
    return lambda x: getattr(lax, name)(x, axis, "int32"), [x]


@case("dot_general")
def _(name, draw):
    formula = draw.one_of(
        ["i,i", "ij,j", "ij,jk", "bij,bkj->bik", "i,j", "ijk,kj", "ib,jb->bji"]
    )
    sizes = {letter: draw.one_of([1, 2, 3, 9, 0, 14]) for letter in "bijk"}
    dtype, sides = draw.one_of([*FLOATS, "int32"]), formula.split("-")[0].split(",")
    operands = [draw.plain([sizes[letter] for letter in x], dtype) for x in sides]
    return functools.partial(jnp.einsum, formula), operands


@case("solve", "cholesky", "triangular_solve")
def _(name, draw):
    n, dtype = draw.one_of([1, 2, 3, 7]), draw.one_of(FLOATS)
    a, b = (draw.between(-1, 1, (n, n), dtype) for _ in "ab")
    flags = "left_side", "lower", "transpose_a", "unit_diagonal"
    options, shift = (
        {flag: bool(draw.below(2)) for flag in flags},
        9 * np.eye(n, dtype=dtype),
    )
    return {
        "solve": lambda a, b: jnp.linalg.solve((a + shift)[::-1], b),
        "cholesky": lambda a, b: jnp.linalg.cholesky(a @ a.T + shift),
        "triangular_solve": lambda a, b: lax.linalg.triangular_solve(
            a + shift, b, **options
        ),
    }[name], [a, b]


@case("cond", "switch")
def _(name, draw):
    x = draw.array(NUMBERS, least_rank=1, empty=False)
    branches = [
        lambda x: (x, x[0]),
        lambda x: (x.at[0].set(x[-1]), x[0]),
        lambda x: (x[::-1], x.max(0)),
    ]
    branches = [branches[k] for k in draw.rng.permutation(3)[: 2 + (name == "switch")]]
    return lambda i, x: lax.switch(i, branches, x), [draw.index((), 3, "int32"), x]


@case("while")
def _(name, draw):
    x = draw.plain(draw.shape(least_rank=1, empty=False), draw.one_of(NUMBERS))

    def loop(n, x, y):
        def step(state):
            i, a, b = state
            return i + 1, b.at[i].add(y[0]), a[::-1]

        return lax.while_loop(lambda state: state[0] < n, step, (0, x, y)), x

    return loop, [np.int32(draw.below(5)), x, draw.plain(x.shape, x.dtype)]


@case("loop_in_branch")
def _(name, draw):
    """It would never end for a lane that does not take the branch."""

    def count_down(n):
        return lax.while_loop(lambda k: (k != 0) & (k > -99), lambda k: k - 1, n)

    return lambda n: lax.cond(n >= 0, count_down, lambda n: n, n), [
        draw.plain((), "int32")
    ]


@case("scan")
def _(name, draw):
    xs, reverse = draw.plain(draw.shape(least_rank=1), "float32"), bool(draw.below(2))

    def step(carried, x):
        return (carried[1] + x, carried[0]), (carried[0], x.sum())

    def loop(first, xs):
        return lax.scan(step, (first, jnp.ones_like(first)), xs, reverse=reverse)

    return loop, [draw.plain(xs.shape[1:], "float32"), xs]


@case("equinox_loop")
def _(name, draw):
    def loop(n, x):
        def step(state):
            i, x = state
            most = (eqxi.unvmap_max(i) + sum_in_batch(i)) * 0 + eqxi.unvmap_all(i >= 0)
            return i + most, x.at[i].set(1.0)

        return eqxi.while_loop(
            lambda state: state[0] < n,
            step,
            (jnp.int32(0), x),
            max_steps=9,
            buffers=lambda state: state[1],
            kind="checkpointed",
        )

    return loop, [
        np.int32(draw.below(5)),
        draw.plain((draw.one_of([5, 50]),), "float64"),
    ]


_SAMPLERS = {
    "bernoulli": (0.3,),
    "beta": (0.7, 2.0),
    "binomial": (40.0, 0.3),
    "bits": (),
    "cauchy": (),
    "chisquare": (3.0,),
    "exponential": (),
    "gamma": (2.5,),
    "geometric": (0.2,),
    "gumbel": (),
    "laplace": (),
    "loggamma": (0.3,),
    "logistic": (),
    "lognormal": (0.5,),
    "normal": (),
    "pareto": (2.0,),
    "poisson": (14.0,),
    "rayleigh": (2.0,),
    "t": (4.0,),
    "triangular": (0.0, 1.0, 3.0),
    "truncated_normal": (-1.0, 2.0),
    "uniform": (),
    "wald": (2.0,),
    "weibull_min": (1.0, 2.0),
}
_OTHER_SAMPLERS = {
    "categorical": lambda key: jax.random.categorical(key, jnp.arange(4.0)),
    "choice": lambda key: jax.random.choice(key, 6, (3,), False, jnp.arange(6) / 15),
    "dirichlet": lambda key: jax.random.dirichlet(key, jnp.arange(1.0, 4.0)),
    "keys": lambda key: jax.random.key_data(
        jax.random.split(jax.random.fold_in(key, 3), 40)[7]
    ),
    "multinomial": lambda key: jax.random.multinomial(key, 9.0, jnp.arange(4) / 6),
    "multivariate_normal": lambda key: jax.random.multivariate_normal(
        key, jnp.ones(2), jnp.eye(2) + 1
    ),
    "permutation": lambda key: jax.random.permutation(key, 9),
    "randint": lambda key: jax.random.randint(key, (3,), -5, 1000),
}


@case(*(f"random.{name}" for name in _SAMPLERS | _OTHER_SAMPLERS))
def _(name, draw):
    name, shape = name.removeprefix("random."), draw.one_of([(), (3,), (35,)])

    def sample(seed):
        key = jax.random.key(seed)
        if name in _OTHER_SAMPLERS:
            return _OTHER_SAMPLERS[name](key)
        return getattr(jax.random, name)(key, *_SAMPLERS[name], shape=shape)

    return sample, [draw.awkward((), "uint32")]
