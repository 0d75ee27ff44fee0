"""Error against time for each method and solver, and what `AutoStiff` costs."""

import pathlib

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from workloads import WORKLOADS, machine, table, timed

import pdmpjax as px

KEY = jax.random.key(0)
TOLERANCES = (1e-4, 1e-7, 1e-10)


class InexactExample3(px.catalog.Example3):
    exact_flow = None


def is_even(xd):
    return xd % 2 == 0


CHOICES = {
    "CHV, Tsit5": lambda **tol: px.CHV(**tol),
    "CHV, Dopri8": lambda **tol: px.CHV(solver=diffrax.Dopri8(), **tol),
    "CHV, Kvaerno5": lambda **tol: px.CHV(solver=diffrax.Kvaerno5(), **tol),
    "Thinning, Tsit5": lambda **tol: px.Thinning(**tol),
    "Mixed, Tsit5": lambda **tol: px.Mixed(is_even, **tol),
    "EventLocation, Tsit5": lambda **tol: px.EventLocation(**tol),
}


def three_jumps(model, method, n_paths):
    return px.ensemble(
        model, key=KEY, n_paths=n_paths, n_jumps=3, method=method, progress=False
    )


def error_and_time(name):
    """The median relative error of x after three jumps, and microseconds per path."""
    n_paths = 256 if "Kvaerno" in name else 1024 if "Event" in name else 8192
    # Thinning spends its draws in its own way, so it needs a reference of its own.
    exact = CHOICES[name if name.startswith(("Thinning", "Mixed")) else "CHV, Dopri8"]
    reference = three_jumps(InexactExample3(), exact(rtol=1e-13, atol=1e-100), 8192)
    reference = reference.path(slice(n_paths))
    points = []
    for rtol in TOLERANCES:
        method = CHOICES[name](rtol=rtol, atol=1e-100)
        paths, seconds, _ = timed(
            lambda m=method: three_jumps(InexactExample3(), m, n_paths), 1
        )
        error = np.median(np.abs(paths.xc_final / reference.xc_final - 1))
        points.append((error, 1e6 * seconds / n_paths))
    return points


class Relaxation(px.catalog.TwoStateGene):
    def flow(self, t, xc, xd):
        return -1e6 * (xc - xd)


def stiffness_rows():
    stiff = Relaxation(jnp.array(1.0), jnp.array(1.0))
    steps = [
        px.ensemble(
            stiff, key=KEY, n_paths=256, t1=5, method=px.CHV(solver=s)
        ).n_steps.mean()
        for s in (px.AutoStiff(), diffrax.Kvaerno5())
    ]
    yield (
        "relaxation at rate 1e6: steps, over those of Kvaerno5",
        f"{steps[0] / steps[1]:.2f}",
    )
    for name in ("gene", "Morris-Lecar"):
        workload = WORKLOADS[name]

        def seconds(solver, w=workload):
            options = w.options(lambda **tol: px.CHV(solver=solver, **tol))
            return timed(
                lambda: px.ensemble(
                    w.model, key=KEY, n_paths=w.n_paths // 2, **options
                ),
                1,
            )[1]

        times = np.min(
            [[seconds(px.AutoStiff()), seconds(diffrax.Tsit5())] for _ in range(4)], 0
        )
        yield f"{name}: time, over that of Tsit5", f"{times[0] / times[1]:.2f}"


def main():
    results = {name: error_and_time(name) for name in CHOICES}
    exact = timed(lambda: three_jumps(px.catalog.Example3(), px.Thinning(), 2**17))[1]
    rows = [
        (name, *(f"{e:.0e} in {t:.1f}" for e, t in points))
        for name, points in results.items()
    ]
    print(
        machine(),
        table(("error in µs per path", *(f"rtol {x:.0e}" for x in TOLERANCES)), rows),
        sep="\n\n",
    )
    print(f"\nThinning with exact_flow: {1e6 * exact / 2**17:.2f} µs per path\n")
    print(table(("AutoStiff", "ratio"), stiffness_rows()))
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    for name, points in results.items():
        ax.loglog(*np.transpose(points)[::-1], "o-", label=name)
    ax.set(xlabel="µs per path", ylabel="median relative error in x")
    ax.legend(fontsize="small")
    figure.savefig(
        pathlib.Path(__file__).parents[1] / "docs/images/methods.png", dpi=80
    )


if __name__ == "__main__":
    main()
