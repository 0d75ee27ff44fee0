import enum
from typing import Any

USE_FLOAT64 = (
    'switch on float64 with jax.config.update("jax_enable_x64", True) before making '
    "any array"
)
_USE_DIFFERENCES = "Pass gradient=px.Differences() to px.expectation or px.fit"


class Status(enum.IntEnum):
    """How a path ended. `Solution.status` holds these values."""

    OK = 0
    UNFINISHED = 1
    NEGATIVE_RATE = 2
    RATE_NOT_FINITE = 3
    FLOW_NOT_FINITE = 4
    JUMP_NOT_FINITE = 5
    START_NOT_FINITE = 6
    BLOW_UP = 7
    NO_NEXT_JUMP = 8
    PRECISION = 9
    MAX_JUMPS = 10
    MAX_STEPS = 11
    OUT_OF_DRAWS = 12
    BAD_ARGUMENT = 13
    BOUND_EXCEEDED = 14
    BAD_BOUND = 15
    MAX_SAMPLES = 16
    JUMPS_PILE_UP = 17
    BOUNDARY_NOT_FINITE = 18
    BAD_SCHEDULE = 19
    BAD_DELAY = 20
    MAX_PENDING = 21
    MAX_HISTORY = 22
    MOVING_FORCED_JUMP = 23
    ZERO_RATE_GRADIENT = 24
    DISCRETE_CHOICE_GRADIENT = 25
    DISCONTINUOUS_FUNCTION = 26
    INTEGER_OVERFLOW = 27
    SLIDING = 28
    MOVING_SWITCH = 29
    RECORD_FULL = 30
    UNREADABLE_GRADIENT = 31
    GRADIENT_NOT_FINITE = 32
    NOT_REACHED = 33
    INDEX_OUT_OF_RANGE = 34
    SCARCE_SPECIES = 35

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The path reached its end.",
    Status.UNFINISHED: "The run was stopped before this path ended.",
    Status.NEGATIVE_RATE: (
        "A rate is negative. Make every entry of `rates` at least zero, for example "
        "with jnp.maximum(rate, 0)."
    ),
    Status.RATE_NOT_FINITE: (
        "A rate is NaN or infinite. Check `rates` for a division by zero, or a root "
        "or logarithm of a negative number."
    ),
    Status.FLOW_NOT_FINITE: (
        "The flow is NaN or infinite. Check `flow`, and any `integrate` or `highest`, "
        "for a division by zero, or a root or logarithm of a negative number."
    ),
    Status.JUMP_NOT_FINITE: (
        "A jump gave a state that is NaN or infinite. Check what `jump` returns, and "
        "the forced jumps if there are any."
    ),
    Status.START_NOT_FINITE: (
        "The initial state is NaN or infinite. Check `xc0` and `xd0`."
    ),
    Status.BLOW_UP: (
        "The flow blows up: the state grows without bound or the step size falls to "
        "zero. Check `flow` for a singularity, or end the run earlier with `t1`."
    ),
    Status.NO_NEXT_JUMP: (
        "There is no next jump: the rates died away before `n_jumps` was reached. "
        "Give `t1` so that such a path has an end. If the jump is only very far "
        "away, raise the method's `max_steps`."
    ),
    Status.PRECISION: (
        "The precision is too low. Jumps, or the two edges of a pulse, come closer "
        "than the time can tell apart, or a state grows again after it underflowed. In "
        f"float32, {USE_FLOAT64}. Otherwise bring `t0` closer to zero, check whether "
        "the rates explode, or follow the logarithm of that state."
    ),
    Status.MAX_JUMPS: (
        "The path has more jumps than `max_jumps`, which also sizes the record of "
        "jumps. Raise `max_jumps`, or check whether the rates explode."
    ),
    Status.RECORD_FULL: (
        "The record of jumps is full. Give px.Record a larger `size`, or keep fewer "
        "jumps with `only`."
    ),
    Status.MAX_STEPS: (
        "The solver took more than `max_steps` steps between two jumps. If the flow "
        "is stiff, pass method=px.CHV(solver=px.AutoStiff()) or an implicit solver "
        "such as diffrax.Kvaerno5(). If a variable near zero is all rounding error, "
        "give the method an `atol`. Otherwise raise its `max_steps`."
    ),
    Status.SLIDING: (
        "The path slides along a switch of the flow, which pushes it back from both "
        "sides. Smooth the switch, as in "
        "jnp.tanh(x / width), or make it a boundary that changes `xd`."
    ),
    Status.INTEGER_OVERFLOW: (
        "An integer overflowed in the model, or in a function that reads its paths. A "
        "product of two large counts does so in int32, and an unsigned count below "
        "zero. Convert to float before multiplying, as in rate * s * i, give `xd0` a "
        f"wider dtype, or {USE_FLOAT64}."
    ),
    Status.INDEX_OUT_OF_RANGE: (
        "The model, or a function that reads its paths, read or wrote an array beyond "
        "its end, as when a table in `jump` has fewer rows than `rates` has entries, "
        "or a padded array is full. Lengthen the array, or say what is meant there: "
        'x.at[i].get(mode="clip") repeats the last entry, and '
        'x.at[i].set(value, mode="drop") writes nothing.'
    ),
    Status.SCARCE_SPECIES: (
        "A reaction needs more of a species than there is. Either the species is too "
        "scarce to be continuous: take it, and the reactions that change it, out of "
        "`continuous`. Or a rate in the flow, or a delayed reaction's completion, goes "
        "on when the species has run out: make it stop at zero."
    ),
    Status.OUT_OF_DRAWS: (
        "The path used up `exponentials`. Give more draws, or end it with `n_jumps`."
    ),
    Status.BAD_ARGUMENT: (
        "A traced argument is out of range. `t0` must be finite, `t1` at least `t0`, "
        "`ts` sorted and within [t0, t1], `exponentials` and the method's `rtol` and "
        "`dtmax` positive, and `rtol` above the precision of the dtype."
    ),
    Status.BOUND_EXCEEDED: (
        "The total rate passed its bound, so thinning would draw the wrong law. Raise "
        "`bound` or `rate_bound`, or use px.CHV(), which needs none."
    ),
    Status.BAD_BOUND: (
        "The rate bound is negative or not finite, or is valid for no time. Check "
        "`bound` or what `rate_bound` returns."
    ),
    Status.MAX_SAMPLES: (
        "The flow was sampled more often than the record holds. Raise the method's "
        "`max_samples` or lower its `sample_rate`."
    ),
    Status.JUMPS_PILE_UP: (
        "Forced jumps pile up at a boundary, with no time between them (Zeno "
        "behaviour). End the run earlier with `t1`, or let `boundary_jump` switch to "
        "a resting state."
    ),
    Status.BOUNDARY_NOT_FINITE: "A boundary is NaN. Check what `boundaries` returns.",
    Status.BAD_SCHEDULE: (
        "`scheduled_times` must be sorted and not NaN, and `lags` positive and finite."
    ),
    Status.BAD_DELAY: (
        "A delay is negative or NaN. Make `delay` return a time of at least zero, or "
        "jnp.inf for no completion."
    ),
    Status.MAX_PENDING: (
        "The queue of delayed reactions is full. Raise `max_pending`."
    ),
    Status.MAX_HISTORY: (
        "The longest lag spans more solver steps than the stored past holds. Raise "
        "`max_history`, or loosen the tolerances."
    ),
    Status.MOVING_FORCED_JUMP: (
        "The time of a forced jump, a delay or a lag depends on a parameter that is "
        "being differentiated, so the gradient would be biased. Only a scheduled time "
        f"may move, and not onto a save or an end. {_USE_DIFFERENCES}, or hold that "
        "parameter fixed."
    ),
    Status.MOVING_SWITCH: (
        "A parameter being differentiated moves a switch that no single path can "
        "follow, such as a step of a rate at a level of the state, so the gradient "
        f"would be biased. {_USE_DIFFERENCES}, smooth the step, or hold that parameter "
        "fixed."
    ),
    Status.ZERO_RATE_GRADIENT: (
        "A rate is zero while its derivative is not, so the gradient would miss the "
        f"jumps that a small change switches on. {_USE_DIFFERENCES}, move that "
        "parameter off zero, or hold it fixed."
    ),
    Status.DISCRETE_CHOICE_GRADIENT: (
        "A jump, `ends` or the initial state makes a discrete choice (a comparison, a "
        "rounding or a discrete draw) that depends on a parameter being "
        f"differentiated, so the gradient would be biased. {_USE_DIFFERENCES}, give "
        "each outcome a channel of its own, or hold that parameter fixed."
    ),
    Status.DISCONTINUOUS_FUNCTION: (
        "The function being averaged has a step that a parameter being differentiated "
        "moves, itself or through the state, so the gradient would be biased. Smooth "
        "the step, as in jax.nn.sigmoid((x - c) / width). "
        f"{_USE_DIFFERENCES} to keep it."
    ),
    Status.UNREADABLE_GRADIENT: (
        "A parameter being differentiated moves what goes into a primitive that cannot "
        "be read. That could hide a step, which would bias the gradient. "
        f"{_USE_DIFFERENCES}, or hold that parameter fixed."
    ),
    Status.GRADIENT_NOT_FINITE: (
        "The gradient is NaN or infinite, though the path is not. The model, the "
        "function being averaged or the law from `observe` has no slope at some point, "
        "as a root, a logarithm or a norm has none at zero, even in the branch of a "
        "jnp.where that is not taken. Keep the argument off that point, as in "
        f"jnp.sqrt(jnp.maximum(x, 1e-30)). {_USE_DIFFERENCES} to keep it."
    ),
    Status.NOT_REACHED: (
        "No path reached the level, though paths were copied and rates were raised. "
        "The event may be impossible. If it is not, give a `score` that rises steadily "
        "on the way to it."
    ),
}

# With these the paths are fine, but single paths cannot give the gradient.
REFUSALS = (
    Status.MOVING_FORCED_JUMP,
    Status.MOVING_SWITCH,
    Status.ZERO_RATE_GRADIENT,
    Status.DISCRETE_CHOICE_GRADIENT,
    Status.DISCONTINUOUS_FUNCTION,
    Status.UNREADABLE_GRADIENT,
    Status.GRADIENT_NOT_FINITE,
)


class SimulationError(RuntimeError):
    """A path failed. Outside `jit`, `solution` holds all that the run, or the fit, had
    finished."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
