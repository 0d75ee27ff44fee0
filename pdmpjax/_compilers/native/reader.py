"""From a jaxpr to a `Program`. What has no rule is refused here, before any work."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from pdmpjax._compilers.xla.lowerings import is_threefry
from pdmpjax._compilers.xla.private import (
    CALL_PARAMS,
    Equation,
    is_literal,
    is_tracer,
    open_program,
    scan_counts,
)

from .code.ir import Unsupported
from .code.values import BOOL, POINTER, TYPES
from .invariants import out_of_loop
from .program import CALL, Operation, Program, Variable, mapped, pruned
from .rules import RULES
from .rules.expansions import expansion_of

_IDENTITIES = frozenset(
    """
    copy device_put name nonbatchable nondifferentiable_backward nontraceable
    optimization_barrier pdmpjax_probe pvary random_clone
    reshard stage stop_gradient
    """.split()  # noqa: SIM905
)
# `_MOST_WORK` bounds the multiplications of a product, or the comparisons along a
# sorted axis, inside a loop or a batch. `_MOST_FACTORED` bounds the order of a matrix
# in a factorisation. Beyond either, XLA's libraries beat the plain loops here.
_MOST_WORK, _MOST_FACTORED = 2**16, 32
# The bound on such work if it runs only once. It is higher, because a refusal would
# send the program's loops to XLA too.
_MOST_WORK_ONCE = 2**26
_FACTORISATIONS, _LOOPS = ("cholesky", "lu", "triangular_solve"), ("scan", "while")


def is_key(dtype: DTypeLike) -> bool:
    return jax.numpy.issubdtype(dtype, jax.dtypes.prng_key)


@functools.cache
def _dtype(dtype: DTypeLike) -> np.dtype:
    if is_key(dtype) and is_threefry(dtype):
        return np.dtype(np.uint64)
    if dtype == jax.dtypes.float0:
        return BOOL
    if not isinstance(dtype, np.dtype) or dtype not in TYPES or dtype == POINTER:
        raise Unsupported(f"the compiler has no rule for the type {dtype}")
    return dtype


def _variable(aval: Any) -> Variable:
    shape = getattr(aval, "shape", None)
    if shape is None or not all(isinstance(n, int | np.integer) for n in shape):
        raise Unsupported("a shape is not known")
    return Variable(tuple(map(int, shape)), _dtype(aval.dtype))


def _constant(numbers: Any, aval: Any) -> Variable:
    if is_tracer(numbers):
        raise Unsupported("an inner program holds a traced value")
    like = _variable(aval)
    if is_key(aval.dtype):
        with jax.ensure_compile_time_eval():
            numbers = np.array(jax.random.key_data(numbers)).view(np.uint64)[..., 0]
    elif aval.dtype == jax.dtypes.float0:
        numbers = np.zeros(like.shape)
    with np.errstate(over="ignore"):
        return Variable(like.shape, like.dtype, np.asarray(numbers).astype(like.dtype))


def read(closed: Any) -> Program:
    inputs = [_variable(x.aval) for x in open_program(closed)[0].invars]
    operations: list[Operation] = []
    outputs = _inline(closed, inputs, operations)
    return pruned(Program(inputs, operations, outputs))


def _inline(
    closed: Any, inputs: Sequence[Variable], operations: list[Operation]
) -> list[Variable]:
    jaxpr, consts = open_program(closed)
    if jaxpr.effects:
        raise Unsupported("it has a callback or another side effect")
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for x, numbers in zip(jaxpr.constvars, consts, strict=True):
        known[x] = _constant(numbers, x.aval)

    def find(x: Any) -> Variable:
        return _constant(x.val, x.aval) if is_literal(x) else known[x]

    for eqn in jaxpr.eqns:
        results = _add(eqn, [find(x) for x in eqn.invars], operations)
        known.update(zip(eqn.outvars, results, strict=True))
    return [find(x) for x in jaxpr.outvars]


def _add(
    eqn: Equation, inputs: list[Variable], operations: list[Operation]
) -> list[Variable]:
    name, params = eqn.primitive.name, eqn.params
    if name in CALL_PARAMS:
        return _inline(params[CALL_PARAMS[name]], inputs, operations)
    if name in _IDENTITIES:
        return inputs
    if name == "platform_index":
        platforms = params["platforms"]
        own = next(k for k, x in enumerate(platforms) if x is None or "cpu" in x)
        return [_constant(own, eqn.outvars[0].aval)]
    if name == "cond" and inputs[0].known is not None:
        which = int(np.clip(inputs[0].known, 0, len(params["branches"]) - 1))
        return _inline(params["branches"][which], inputs[1:], operations)
    outputs = [_variable(x.aval) for x in eqn.outvars]
    if name in _FACTORISATIONS and inputs[0].shape[-1] > _MOST_FACTORED:
        raise Unsupported(f"the arrays of a {name} are large")
    is_batched_loop = name == "while" and params["cond_jaxpr"].out_avals[0].shape
    if name not in RULES or is_batched_loop:
        return _inline(_expanded(eqn), inputs, operations)
    operation = Operation(name, inputs, outputs, _with_programs(eqn))
    operations += out_of_loop(operation) if name in _LOOPS else [operation]
    return outputs


def check_sizes(program: Program, is_repeated: bool = False) -> None:
    """Raise `Unsupported` for a product or a sort that is too large. The limit is lower
    inside a loop or a batch, where the operation `is_repeated`."""
    for operation in program.operations:
        name, params, work = operation.name, operation.params, 0
        if name == "dot_general":
            shape, summed = operation.inputs[0].shape, params["dimension_numbers"][0][0]
            work = operation.outputs[0].size * math.prod(shape[k] for k in summed)
        elif name == "sort":
            work = operation.inputs[0].shape[params["dimension"]] ** 2
        if work > (_MOST_WORK if is_repeated else _MOST_WORK_ONCE):
            raise Unsupported(f"the arrays of a {name} are large")
        for inner in operation.programs:
            check_sizes(
                inner, is_repeated or name in _LOOPS or bool(params.get("size"))
            )


def _expanded(eqn: Any) -> Any:
    name, expansion = eqn.primitive.name, expansion_of(eqn)
    if expansion is None:
        if "callback" in name:
            raise Unsupported("it has a callback")
        raise Unsupported(f"the compiler has no rule for the primitive {name}")
    operands = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in eqn.invars]
    try:
        with eqn.ctx.manager:
            closed = jax.make_jaxpr(lambda *xs: expansion(*xs, **eqn.params))(*operands)
    except (AttributeError, ImportError, NotImplementedError, TypeError) as error:
        # It leans on parts of JAX that any release may change.
        raise Unsupported(f"the rule for {name} does not suit this jax") from error
    found, wanted = (
        [(x.aval.shape, x.aval.dtype) for x in side.outvars]
        for side in (closed.jaxpr, eqn)
    )
    if found != wanted:
        raise Unsupported(f"the rule for {name} does not suit these types")
    return closed


def _with_programs(eqn: Any) -> dict[str, Any]:
    name, params = eqn.primitive.name, eqn.params
    if name == "cond":
        return {"programs": [read(branch) for branch in params["branches"]]}
    if name == "while":
        n_fixed = params["cond_nconsts"] + params["body_nconsts"]
        return {
            "programs": [read(params["cond_jaxpr"]), read(params["body_jaxpr"])],
            "n_tested": params["cond_nconsts"],
            "n_fixed": n_fixed,
            "n_carried": len(eqn.invars) - n_fixed,
        }
    if name == "scan":
        n_fixed, n_carried = scan_counts(eqn)
        counts = {"n_tested": 0, "n_fixed": n_fixed, "n_carried": n_carried}
        return {**params, **counts, "programs": [read(params["jaxpr"])]}
    if name == CALL:
        own = {"programs": [program := params["program"]], "size": None}
        for size, flags in zip(
            params["sizes"][::-1], params["batched"][::-1], strict=True
        ):
            own = (program := mapped(program, size, flags)).operations[0].params
        return own
    if name == "scatter" and params["update_jaxpr"] is not None:
        return {**params, "programs": [read(params["update_jaxpr"])]}
    if name == "gather" and is_key(eqn.outvars[0].aval.dtype):
        return {**params, "fill_value": -1}
    if params.get("out_dtype") is not None:
        raise Unsupported(f"the compiler has no rule for a {name} into another type")
    return params
