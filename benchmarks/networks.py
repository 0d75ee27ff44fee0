"""Compile time and time per jump against the number of reactions, as a Markdown table.

python benchmarks/networks.py
"""

import time

import jax
import numpy as np

import pdmpjax as px
from pdmpjax.networks import Hill, Network, Reaction

SIZES = (10, 100, 1000)
N_PATHS = 512


def random_network(n_reactions: int) -> Network:
    """Five reactions per species, each with its own parameter."""
    rng = np.random.RandomState(0)
    names = [f"X{i}" for i in range(n_reactions // 5)]
    reactions, parameters = [], {}
    for x in names:
        a, b, c = rng.choice(names, 3)
        k = [f"{x}_{j}" for j in range(5)]
        parameters.update(zip(k, [20.0, 1.0, 0.5, 0.01, 0.01], strict=True))
        reactions += [
            Reaction(f"-> {x}", Hill(a, maximum=k[0], half=20, n=2, represses=True)),
            Reaction(f"{x} ->", k[1]),
            Reaction(f"{x} -> {b}", k[2]),
            Reaction(f"{x} + {b} -> {c}", k[3]),
            Reaction(f"2 {x} -> {c}", k[4]),
        ]
    return Network(reactions, species=dict.fromkeys(names, 10), parameters=parameters)


def seconds(model: Network, n_jumps: int) -> float:
    start = time.perf_counter()
    paths = px.ensemble(
        model, key=jax.random.key(0), n_paths=N_PATHS, n_jumps=n_jumps, progress=False
    )
    jax.block_until_ready(paths)
    return time.perf_counter() - start


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    seconds(random_network(5), 1)  # JAX's own start-up is not part of any row
    print("| reactions | build (s) | compile (s) | ns per jump | ns per reaction |")
    print("| --- | --- | --- | --- | --- |")
    for size in SIZES:
        start = time.perf_counter()
        model = random_network(size)
        building = time.perf_counter() - start
        first, overhead = seconds(model, 1), seconds(model, 1)
        n_jumps = 500_000 // size
        running = min(seconds(model, n_jumps) for _ in range(2)) - overhead
        per_jump = 1e9 * running / (N_PATHS * n_jumps)
        print(
            f"| {size:,} | {building:.2f} | {first - overhead:.1f} | {per_jump:,.0f} "
            f"| {per_jump / size:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
