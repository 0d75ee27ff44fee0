"""Random narrow features, made of the public elementwise functions of JAX."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import nn
from jax.scipy import special, stats


def _each(module, names):
    return {name: getattr(module, name) for name in names.split()}


ON_THE_LINE = {
    **_each(
        jnp,
        """abs arcsinh arctan cbrt ceil cos cosh exp exp2 expm1 fabs floor i0 rint round
        sign sin sinc sinh square tanh trunc""",
    ),
    **_each(
        nn,
        """celu elu gelu hard_sigmoid hard_silu hard_tanh leaky_relu log_sigmoid mish
        relu relu6 selu sigmoid silu soft_sign softplus sparse_plus sparse_sigmoid
        squareplus""",
    ),
    **_each(special, "erf erfc expit i0e i1 i1e log_ndtr ndtr"),
    "angle": lambda x: jnp.angle(x + 0.3j),
    "arctan2": lambda x: jnp.arctan2(0.2, x),
    "clip": lambda x: jnp.clip(x, -1, 2),
    "complex exp": lambda x: jnp.exp((0.5j - 1) * x * x).real,
    "copysign": lambda x: jnp.copysign(1.0, x),
    "cummax": lambda x: jax.lax.cummax(jnp.array([0.3, x, -2 * x]))[-1],
    "fmax": lambda x: jnp.fmax(x, 0.5),
    "fmod": lambda x: jnp.fmod(x, 0.7),
    "heaviside": lambda x: jnp.heaviside(x, 0.5),
    "hypot": lambda x: jnp.hypot(x, 0.2),
    "interp": lambda x: jnp.interp(x, jnp.arange(-1.0, 2), jnp.array([0, 2, 1.0])),
    "logaddexp": lambda x: jnp.logaddexp(x, -2 * x),
    "logaddexp2": lambda x: jnp.logaddexp2(x, 0.0),
    "logsumexp": lambda x: special.logsumexp(jnp.array([x, -x, 1])),
    "norm": lambda x: jnp.linalg.norm(jnp.array([x, 0.1])),
    "scatter max": lambda x: jnp.zeros(2, x.dtype).at[0].max(x).sum(),
    "searchsorted": lambda x: 1.0 * jnp.searchsorted(jnp.array([-0.5, 0.7]), x),
    "signbit": lambda x: 1.0 * jnp.signbit(x),
    "softmax": lambda x: nn.softmax(jnp.array([x, -x, 1]))[2],
    "solve": lambda x: jnp.linalg.solve(jnp.array([[x, 1], [-1, x]]), jnp.ones(2))[0],
    **{
        f"{name}.{method}": getattr(getattr(stats, name), method)
        for name in ("cauchy", "laplace", "logistic", "norm")
        for method in ("pdf", "cdf")
    },
    "gennorm.pdf": lambda x: stats.gennorm.pdf(x, 3.0),
    "t.pdf": lambda x: stats.t.pdf(x, 30.0),
    "uniform.pdf": stats.uniform.pdf,
}
ABOVE_ZERO = {
    **_each(jnp, "log log10 log1p log2 reciprocal sqrt"),
    **_each(special, "digamma entr gammaln"),
    "arccosh": lambda x: jnp.arccosh(1 + x),
    "chi2.pdf": lambda x: stats.chi2.pdf(x, 5.0),
    "float_power": lambda x: jnp.float_power(x, 0.4),
    "gammainc": lambda x: special.gammainc(6.0, x),
    "hill": lambda x: x**2.7 / (1 + x**2.7),
    "power": lambda x: x**-6.0,
    "rsqrt": jax.lax.rsqrt,
    "xlogy": lambda x: special.xlogy(1 / (1 + x), x),
}
BELOW_ONE = {
    **_each(jnp, "arccos arcsin arctanh tan"),
    **_each(special, "erfinv logit ndtri"),
    "beta.pdf": lambda x: stats.beta.pdf(x, 3.0, 2.5),
    "betainc": lambda x: special.betainc(20.0, 30.0, x),
}
FUNCTIONS = ON_THE_LINE | ABOVE_ZERO | BELOW_ONE
# Ways into each domain. The first of each is as plain as can be.
_WAYS_IN = [
    (ON_THE_LINE, [lambda x: x, lambda x: 1 - x * x, lambda x: 3 / (1 + x * x)]),
    (ABOVE_ZERO, [lambda x: x * x + 0.5, lambda x: (x * x - 2) ** 2 + 0.3]),
    (BELOW_ONE, [lambda x: 0.1 + 0.8 / (1 + x * x), lambda x: 0.5 + 0.4 * jnp.tanh(x)]),
]
# What is left of a function is then near zero far from u = 0.
_CONTRASTS = [
    lambda f, u: f(u),
    lambda f, u: f(u + 0.7) - f(u - 0.6),
    lambda f, u: f(u + 1) - 2 * f(u) + f(u - 1),
]
REACH = 2e4
GRID = np.sinh(np.linspace(-1, 1, 600_001) * np.arcsinh(REACH / 3)) * 3


class Feature(NamedTuple):
    name: str
    fn: object
    # Integrals from the left end to each point of the grid.
    area: np.ndarray
    area_of_square: np.ndarray
    area_of_size: np.ndarray


def _composed(rng, names):
    layers = []
    for name in names:
        ways = next(ways for domain, ways in _WAYS_IN if name in domain)
        layers += ways[rng.integers(len(ways)) * (rng.random() < 0.5)], FUNCTIONS[name]

    def inner(u):
        return functools.reduce(lambda x, layer: layer(x).astype(u.dtype), layers, u)

    return functools.partial(_CONTRASTS[rng.integers(len(_CONTRASTS))], inner)


def _is_narrow(fn):
    """Whether it has most of its area near zero, and float32 computes it well."""
    u = GRID[::300][np.abs(GRID[::300]) < 400]
    with jax.enable_x64(True):
        values = np.asarray(jax.jit(jax.vmap(fn))(u))
    areas = np.abs(values) * np.gradient(u)
    if not (
        0.01 < areas.sum() < 1e3 and areas[np.abs(u) > 10].sum() < 0.2 * areas.sum()
    ):
        return False
    with jax.enable_x64(False):
        rough = np.asarray(jax.jit(jax.vmap(fn))(u.astype(np.float32)))
    return np.abs(rough - values) @ np.gradient(u) < 2e-3 * areas.sum()


def random_feature(rng, name=None):
    """One or two functions, of which the first is `name`."""
    names = list(FUNCTIONS)
    name = name or names[rng.integers(len(names))]
    while True:
        own = [name, *rng.choice(names, rng.integers(2))]
        if _is_narrow(fn := _composed(rng, own)):
            with jax.enable_x64(True):
                # In parts, since two large batches of LAPACK calls can hang each other.
                parts = np.split((GRID[1:] + GRID[:-1]) / 2, 300)
                values = np.hstack(list(map(jax.jit(jax.vmap(fn)), parts)))
            if np.isfinite(values).all() and abs(values[[0, -1]]).max() < 1e-4:
                parts = values, values**2, np.abs(values)
                areas = (np.append(0, np.cumsum(x * np.diff(GRID))) for x in parts)
                return Feature(" of ".join(own[::-1]), fn, *areas)
