"""The `pdmpjax` command. It uses only the package's public names."""

import argparse
import os
import sys
from collections.abc import Sequence

import jax
import numpy as np

from pdmpjax import CHV, PDMP, AutoStiff, Solution, ensemble

from . import models, report
from .arguments import METHODS, parser
from .device import check

_FAILED, _REFUSED, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = parser().parse_args(argv)
    try:
        command = {"list": _list, "check": _check, "simulate": _simulate}[args.command]
        with jax.enable_x64(getattr(args, "float64", True)):
            status = command(args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        _tell("interrupted")
        if argv is None:
            # XLA may still be compiling, and crashes if Python shuts down around it.
            sys.stdout.flush()
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes again on its way out, and would print this error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (
        ImportError,
        MemoryError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as e:
        _tell(f"error: {report.in_flags(str(e))}")
        return _REFUSED


def _check(args: argparse.Namespace) -> int:
    return 0 if check(args.paths) else _FAILED


def _list(_: argparse.Namespace) -> int:
    print(models.listing())
    return 0


def _simulate(args: argparse.Namespace) -> int:
    report.check(args.out, args.plot)
    model, t1 = models.load(args)
    method = METHODS[args.method](
        solver=AutoStiff() if args.stiff else CHV().solver,
        rtol=args.rtol,
        atol=args.atol,
        dtmax=args.dtmax,
        max_steps=args.max_steps or CHV().max_steps,
    )
    try:
        solution = ensemble(
            model,
            key=jax.random.key(args.seed),
            n_paths=args.paths,
            t1=t1,
            ts=np.linspace(0, t1, args.saves) if args.out or args.plot else None,
            method=method,
            max_jumps=args.max_jumps,
            max_pending=args.max_pending,
            throw=False,
            progress=sys.stderr.isatty(),
        )
    except KeyboardInterrupt as interrupt:
        _keep_finished(getattr(interrupt, "solution", None), model, args)
        raise
    title = f"{args.model}: {args.paths:,} path{'s' * (args.paths != 1)} to t = {t1:g}"
    return _deliver(solution, model, f"{title}, seed {args.seed}", args)


def _deliver(
    solution: Solution, model: PDMP, title: str, args: argparse.Namespace
) -> int:
    try:
        if args.out:
            report.save(solution, model, args.out)
    finally:  # a full disk should not cost the summary too
        print(title, report.summary(solution, model), sep="\n")
    if args.plot and solution.ok.any():
        report.draw(solution, model, title, args.plot)
    if solution.ok.all():
        return 0
    _tell(f"error: {report.failures(solution)}")
    return _FAILED


def _keep_finished(
    solution: Solution | None, model: PDMP, args: argparse.Namespace
) -> None:
    if args.out and solution is not None and solution.ok.any():
        # Under another name, so that it replaces no complete result.
        path = args.out.with_suffix(f".partial{args.out.suffix}")
        report.save(solution, model, path)
        _tell(f"{int(solution.ok.sum()):,} finished paths are in {path}")


def _tell(message: str) -> None:
    print(f"pdmpjax: {message}", file=sys.stderr)
