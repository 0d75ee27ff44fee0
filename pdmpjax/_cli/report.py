"""What the command prints about a run, and the files that it writes."""

import importlib.util
import io
import math
import os
import pathlib
import re
import tempfile

import numpy as np

from pdmpjax import PDMP, Solution, Status, plot

from .arguments import version

# The library's messages name keywords, where this user has flags.
_FLAGS = {
    "`n_paths`": "--paths",
    "shorten `ts`, size the record of jumps with `max_jumps`": "or lower --saves",
    ", or use px.summarize, which keeps no paths": "",
    "`continuous`": "--continuous",
    'system_size="units"': "--system-size units",
    "`system_size`": "--system-size",
    "`t1`": "--t1",
    "`rtol`": "--rtol",
    "`max_jumps`, which also sizes the record of jumps": "--max-jumps",
    "`max_jumps`": "--max-jumps",
    "`max_pending`": "--max-pending",
    "the method's `max_steps`": "--max-steps",
    "`max_steps`": "--max-steps",
    "method=px.CHV(solver=px.AutoStiff())": "--stiff",
    " or an implicit solver such as diffrax.Kvaerno5()": "",
    "px.CHV()": "--method chv",
}


def in_flags(message: str) -> str:
    for keyword, flag in _FLAGS.items():
        message = message.replace(keyword, flag)
    return re.sub(r"continuous=\['(.*?)'\]", r"--continuous \1", message)


def summary(solution: Solution, model: PDMP) -> str:
    """A table of each variable at the end, over the paths that did not fail."""
    ok = np.asarray(solution.ok)
    if not ok.any():
        return "No path reached its end."
    finals = [*solution.variables(model, at="end").items()]
    rows = [["at the end", "mean", "std. error", "std. dev.", "5%", "median", "95%"]]
    for name, values in [*finals, ("(jumps)", np.asarray(solution.n_jumps))]:
        rows.append([name, *_statistics(values[ok].astype(float))])
    width = max(len(row[0]) for row in rows)
    lines = [
        row[0].ljust(width) + "".join(f" {x:>11}" for x in row[1:]) for row in rows
    ]
    if not ok.all():
        lines.append(f"Over the {ok.sum():,} paths that did not fail, so it is biased.")
    return "\n".join(["", *lines])


def _statistics(values: np.ndarray) -> list[str]:
    with np.errstate(all="ignore"):
        mean, quantiles = values.mean(), np.quantile(values, [0.05, 0.5, 0.95])
        spread = ["-", "-"]
        if len(values) > 1:
            deviation = values.std(ddof=1)
            spread = [f"{deviation / math.sqrt(len(values)):.2g}", f"{deviation:.4g}"]
    return [f"{mean:.6g}", *spread, *(f"{q:.4g}" for q in quantiles)]


def failures(solution: Solution) -> str:
    status, lines = np.asarray(solution.status), []
    for code in np.unique(status[status != Status.OK]):
        which = np.flatnonzero(status == code)
        lines.append(
            f"{len(which):,} of {len(status):,} paths failed, first path {which[0]} at "
            f"t = {solution.t_final[which[0]]:.6g}. {in_flags(Status(code).message)}"
        )
    return "\n".join(lines)


_MOST_ROWS = 6
# The field in which each format names the program that made it.
_PICTURES = {".png": "Software", ".pdf": "Creator", ".svg": "Creator"}


def check(out: pathlib.Path | None, picture: pathlib.Path | None) -> None:
    """Refuse before the run what would fail after it."""
    if out is not None:
        _check_file("--out", out, [".npz", ".csv"])
    if picture is not None:
        _check_file("--plot", picture, list(_PICTURES))
        if importlib.util.find_spec("matplotlib") is None:
            raise ImportError(
                "--plot needs matplotlib, from the extra `plot`: "
                "pip install 'pdmpjax[plot]'"
            )


def _check_file(flag: str, path: pathlib.Path, suffixes: list[str]) -> None:
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in {' or '.join(suffixes)}, got {path}.")
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise ValueError(f"Cannot write {flag} {path}: it is not a writable file.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"Cannot write {flag} {path}: {error.strerror}.") from error


def save(solution: Solution, model: PDMP, path: pathlib.Path) -> None:
    if path.suffix.lower() == ".csv":
        solution.to_csv(path, model)
    else:
        solution.save(path)


def draw(solution: Solution, model: PDMP, title: str, path: pathlib.Path) -> None:
    """A row for each of the first variables: paths, bands and the final histogram."""
    # Not pyplot, which would look for a display.
    from matplotlib.figure import Figure

    if not (ok := np.asarray(solution.ok)).all():
        solution, title = solution.path(ok), f"{title}; {np.sum(~ok):,} failed"
    names = list(solution.variables(model, at="end"))
    if len(names) > _MOST_ROWS:
        title += f"; the first {_MOST_ROWS} of {len(names):,} variables"
        names = names[:_MOST_ROWS]
    figure = Figure((12, 0.5 + 2.4 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 3, squeeze=False, width_ratios=[3, 3, 2])
    for name, row in zip(names, grid, strict=True):
        plot.paths(solution, model, name, n_paths=3, ax=row[0])
        plot.bands(solution, model, name, ax=row[1])
        plot.distribution(solution, model, name, ax=row[2])
    figure.suptitle(title, parse_math=False)
    suffix, picture = path.suffix.lower(), io.BytesIO()
    figure.savefig(picture, format=suffix[1:], metadata={_PICTURES[suffix]: version()})
    path.write_bytes(picture.getvalue())
