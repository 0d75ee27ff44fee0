import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from pdmpjax._compilers.trace.reuse import reused
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.outputs import Outputs, as_solution
from pdmpjax._engine.core.parts import missing
from pdmpjax._engine.run.run import MOST_PATHS, run_or_restart
from pdmpjax._engine.run.threads import Job
from pdmpjax._engine.scale import batches, tally
from pdmpjax._engine.scale.tally import Tally, Wanted
from pdmpjax._model.files import FilePath
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.solution import Solution, explain, statistics
from pdmpjax._model.status import SimulationError
from pdmpjax._model.structure import remedies_of

from . import checks
from .arguments import OMITTED, Options
from .ensemble import make_job
from .expectation import checked_status, each_path
from .few_events import FEW_IN_MEAN, HANDFUL, warn_if
from .resuming import as_sample


@dataclasses.dataclass(frozen=True)
class Summary:
    """Statistics of a function of a path, as NumPy arrays in that function's structure.

    Attributes:
        count: The number of paths that went in.
        n_failed: The number that failed and were left out, with `throw=False`.
        mean: The mean.
        stderr: Its standard error.
        variance: The sample variance.
        covariance: The sample covariance along the last axis, if asked for.
        quantiles: One row for each level asked for.
        histogram: The count in each of `bins`, along a new last axis.
        merged: The values of all paths, combined by `merge`.
    """

    count: int
    n_failed: int
    mean: PyTree
    stderr: PyTree
    variance: PyTree
    covariance: PyTree
    quantiles: PyTree
    histogram: PyTree
    merged: PyTree

    def __repr__(self) -> str:
        title = f"Summary: {self.count:,} paths, and {self.n_failed:,} that failed"
        names = [field.name for field in dataclasses.fields(self)[2:]]
        return "\n".join([title, *statistics(self, *names)])


class _Progress(NamedTuple):
    n_run: Any
    count: Any
    tallies: Any
    merged: Any


@entry_point
def summarize(
    fn: Callable[[Solution], PyTree],
    model: PDMP | Any,
    xc0: PyTree = OMITTED,
    xd0: PyTree = OMITTED,
    *,
    key: PRNGKeyArray,
    n_paths: int | None = None,
    covariance: bool = False,
    quantiles: npt.ArrayLike | None = None,
    bins: npt.ArrayLike | None = None,
    merge: Callable[[PyTree, PyTree], PyTree] | None = None,
    checkpoint: FilePath | None = None,
    batch_size: int | None = None,
    throw: bool = True,
    progress: bool = True,
    lanes: int | None = None,
    **options: Unpack[Options],
) -> Summary:
    """Statistics of `fn` over the paths of `ensemble`, without keeping the paths.

    Args:
        fn: Takes one path's `Solution`, like `lambda path: path.xc`, and returns an
            array or a pytree of them.
        model: As for `ensemble`, like the other arguments not listed here.
        covariance: Also give covariances along the last axis of each array.
        quantiles: Levels from 0 to 1. Their rank is right to about 0.001.
        bins: Increasing edges of a histogram.
        merge: Your own reduction, like `jnp.maximum`. It combines two values of `fn`
            into one, and must be associative.
    """
    job = make_job(model, xc0, xd0, key, n_paths, lanes, options)
    job = as_sample(job, options.get("start"))
    job = dataclasses.replace(job, fail_fast=throw, progress=progress)
    checks.count("n_paths", job.n_paths, 2, MOST_PATHS)
    size = batches.batch_size(
        job,
        batch_size and checks.count("batch_size", batch_size, 1),
        checkpoint is not None,
    )
    wanted = Wanted(bool(covariance), _edges(bins), _levels(quantiles))
    blank = functools.partial(job.driver.blank, job.problem, (1,))
    paths = jax.eval_shape(lambda: as_solution(job.problem, blank()))
    fn = reused("`fn`", fn, each_path, paths)
    add = functools.partial(_add_batch, fn, merge, wanted)
    so_far, store = _Progress(0, 0, None, None), None
    if checkpoint is not None:
        job = batches.as_begun(job, checkpoint)
        settings = {**wanted._asdict(), "merge": merge is not None, "batch_size": size}
        observe = functools.partial(_values, fn, job)
        own = functools.partial(each_path, fn)
        rows = jax.eval_shape(own, paths)
        calls = {"fn": (own, paths), "merge": (merge and jax.vmap(merge), rows, rows)}
        store = batches.open_checkpoint(job, checkpoint, observe, calls, **settings)
        if stored := store.load("summary"):
            so_far = _restore(stored, fn, job, wanted, merge is not None)
    for batch in batches.batches(job, size, int(so_far.n_run)):
        so_far = add(so_far, batch)
        if store is not None and so_far.count:
            store.save("summary", jax.tree.leaves(so_far))
    return _summary(so_far, wanted)


def _edges(bins: Any) -> np.ndarray | None:
    edges = None if bins is None else checks.real("bins", bins, 1)
    if edges is not None and (len(edges) < 2 or np.any(edges[1:] <= edges[:-1])):
        raise ValueError(f"`bins` must be two or more increasing edges, got {edges}.")
    return edges


def _levels(quantiles: Any) -> np.ndarray | None:
    levels = None if quantiles is None else checks.real("quantiles", quantiles, 1)
    if levels is not None and np.any((levels < 0) | (levels > 1)):
        raise ValueError(f"`quantiles` must lie from 0 to 1, got {levels}.")
    return levels


def _values(fn: Callable, job: Job, outputs: Outputs) -> PyTree:
    return compiled(each_path, outermost=False)(fn, as_solution(job.problem, outputs))


def _add_batch(
    fn: Callable, merge: Callable | None, wanted: Wanted, old: _Progress, batch: Job
) -> _Progress:
    _, outputs = run_or_restart(batch)
    paths = as_solution(batch.problem, outputs)
    status = np.asarray(compiled(checked_status, outermost=False)(fn, paths))
    if batch.fail_fast and status.any():
        remedies = remedies_of(batch.problem.system.model)
        message = explain(status, outputs.final.t, remedies, batch.first)
        raise SimulationError(
            f"{message}\nWith throw=False such paths are counted apart."
        )
    count, n_run = int(np.sum(status == 0)), batch.first + batch.n_paths
    if count == 0:
        return old._replace(n_run=n_run)
    ok = slice(None) if count == len(status) else status == 0
    values = jax.tree.map(
        lambda x: _checked(np.asarray(x)[ok]), _values(fn, batch, outputs)
    )

    def add(rows: np.ndarray, earlier: Tally | None = None) -> Tally:
        new = tally.tally(rows, wanted)
        return (
            new
            if earlier is None
            else tally.merged(earlier, int(old.count), new, count)
        )

    tallies = jax.tree.map(add, values, *([old.tallies] if old.count else []))
    merged = merge and _merge_rows(merge, values)
    if merge and old.count:
        merged = merge(old.merged, merged)
    return _Progress(n_run, old.count + count, tallies, merged)


def _checked(values: np.ndarray) -> np.ndarray:
    unreached = values.dtype.kind == "i" and np.any(values == missing(values.dtype))
    if unreached or not np.isfinite(values).all():
        raise ValueError(
            "`fn` gave NaN, infinity or a state that a path did not reach. If paths "
            "can end before the last of `ts`, mask those saves with `n_saved`."
        )
    return values


def _merge_rows(merge: Callable, rows: PyTree) -> PyTree:
    """Merge neighbours, in order, until one row is left."""
    while (count := len(jax.tree.leaves(rows)[0])) > 1:
        even = count // 2 * 2
        halves = [jax.tree.map(lambda x, k=k, n=even: x[k:n:2], rows) for k in (0, 1)]
        rows = jax.tree.map(
            lambda pairs, x, n=even: np.concatenate([pairs, x[n:]]),
            jax.vmap(merge)(*halves),
            rows,
        )
    return jax.tree.map(lambda x: x[0], rows)


def _restore(
    stored: list[np.ndarray], fn: Callable, job: Job, wanted: Wanted, merges: bool
) -> _Progress:
    shapes = jax.eval_shape(
        lambda: _values(fn, job, job.driver.blank(job.problem, (1,)))
    )
    tallies = jax.tree.map(lambda x: tally.tally(np.zeros(x.shape), wanted), shapes)
    like = _Progress(0, 0, tallies, shapes if merges else None)
    return jax.tree.structure(like).unflatten(stored)


def _summary(so_far: _Progress, wanted: Wanted) -> Summary:
    count = int(so_far.count)
    if count < 2:
        raise SimulationError("Fewer than two paths ended well. throw=True says why.")

    def each(
        statistic: Callable[[Tally], Any], asked: ArrayLike | None = True
    ) -> PyTree:
        if asked is None or asked is False:
            return None
        return jax.tree.map(
            statistic, so_far.tallies, is_leaf=lambda x: type(x) is Tally
        )

    for own in jax.tree.leaves(so_far.tallies, is_leaf=lambda x: type(x) is Tally):
        # Detect an indicator that is the same on all paths but a handful. Its sum of
        # squared deviations is then close to `n_events`.
        n_events = count * np.minimum(np.abs(own.mean), np.abs(1 - own.mean))
        is_few = (n_events <= min(HANDFUL, count // 50)) & (
            np.abs(own.squares - n_events) <= 0.1 * n_events
        )
        warn_if(is_few.size > 0 and is_few.all(), FEW_IN_MEAN)
    levels: Any = wanted.quantiles
    return Summary(
        count=count,
        n_failed=int(so_far.n_run) - count,
        mean=each(lambda x: x.mean),
        stderr=each(lambda x: np.sqrt(x.squares / (count - 1) / count)),
        variance=each(lambda x: x.squares / (count - 1)),
        covariance=each(lambda x: x.products / (count - 1), wanted.covariance),
        quantiles=each(lambda x: tally.quantiles(x, count, levels), levels),
        histogram=each(lambda x: x.counts, wanted.bins),
        merged=jax.tree.map(np.asarray, so_far.merged),
    )
