"""A model whose random jumps are replaced by observed ones, and scored as they pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from pdmpjax._engine.core.system import System
from pdmpjax._model.pdmp import PDMP, defines


class Flowing(NamedTuple):
    xc: Any
    # The integrals of the total rate, and of any negative part of the rates. `hazard`
    # restarts at each stop, since a running total would loosen the tolerance.
    hazard: Float[Array, ""]
    deficit: Float[Array, ""]


class Resting(NamedTuple):
    xd: Any
    log_likelihood: Float[Array, ""]
    n_events: Int[Array, ""]
    impossible: Bool[Array, ""]
    # With `exact_flow`, the time and xc just after the last jump. No ODE then holds xc.
    since: tuple[Float[Array, ""], Any] | None


class Replay(PDMP):
    """`times` merges the events with the model's own schedule.

    `labels` holds the channel of an event, and -1 - i for scheduled time i.
    """

    system: System
    times: Float[Array, " stops"]
    labels: Int[Array, " stops"]

    def wrap(self, t: Array, xc: PyTree, xd: PyTree) -> tuple[Flowing, Resting]:
        zero = jnp.zeros((), self.system.signature.dtype)
        resting = Resting(xd, zero, jnp.int32(0), jnp.array(False), None)
        return self._put(t, (xc, xd), Flowing(None, zero, zero), resting)

    def _put(
        self, t: Array, own: tuple, xc: Flowing, xd: Resting
    ) -> tuple[Flowing, Resting]:
        if self.system.has("exact_flow") and self.system.signature.xc.size:
            return xc, xd._replace(xd=own[1], since=(t, own[0]))
        return xc._replace(xc=own[0]), xd._replace(xd=own[1])

    def _own(self, t: Array, xc: Flowing, xd: Resting) -> tuple:
        """The model's own `(xc, xd)`."""
        if xd.since is None:
            return xc.xc, xd.xd
        then, start = xd.since
        return self.system.apply("exact_flow", then, start, xd.xd, t - then), xd.xd

    def _rates(self, *arguments: PyTree) -> Array:
        return self.system.vector("rates", self.system.apply("rates", *arguments))

    def flow(self, t: Array, xc: Flowing, xd: Resting) -> Flowing:
        own = t, *self._own(t, xc, xd)
        rates, is_solved = (
            self._rates(*own),
            self.system.signature.xc.size and not xd.since,
        )
        field = self.system.apply("flow", *own) if is_solved else xc.xc
        return Flowing(field, rates.sum(), jnp.where(rates < 0, -rates, 0).sum())

    def scheduled_times(self) -> Array:
        return self.times

    def scheduled_jump(
        self, t: Array, xc: Flowing, xd: Resting, index: Array, key: PRNGKeyArray
    ) -> tuple[Flowing, Resting]:
        label = self.labels[index]
        is_event, channel = label >= 0, jnp.maximum(label, 0)
        state = self._own(t, xc, xd)
        rate = self._rates(t, *state)[channel]
        impossible = xd.impossible | (is_event & (rate <= 0))
        # An impossible jump is not made: the model may fail in the state it leads to.
        state = self._jump_if(is_event & ~impossible, "jump", t, state, channel, key)
        if self.system.has("scheduled_jump"):
            slot = jnp.maximum(-1 - label, 0)
            state = self._jump_if(~is_event, "scheduled_jump", t, state, slot, key)
        gain = jnp.log(jnp.where(is_event & (rate > 0), rate, 1)) - xc.hazard
        resting = Resting(
            None, xd.log_likelihood + gain, xd.n_events + is_event, impossible, None
        )
        return self._put(
            t, state, xc._replace(hazard=jnp.zeros_like(xc.hazard)), resting
        )

    def _jump_if(
        self, happens: Array, name: str, t: Array, state: tuple, *rest: PyTree
    ) -> tuple:
        # Not `where`, through which the NaN of a jump not made would reach a gradient.
        return lax.cond(
            happens, lambda: self._after(name, t, state, *rest), lambda: state
        )

    def _after(self, name: str, t: Array, state: tuple, *rest: PyTree) -> tuple:
        system = self.system
        xc, xd = system.state(name, system.apply(name, t, *state, *rest))
        return system.signature.xc.join(xc), system.signature.xd.join(xd)

    def _forward(self, name: str) -> Callable | None:
        if not defines(self.system.model, name):
            return None
        return lambda t, xc, xd: self.system.apply(name, t, *self._own(t, xc, xd))

    @property
    def boundaries(self) -> Callable | None:
        return self._forward("boundaries")

    @property
    def ends(self) -> Callable | None:
        return self._forward("ends")

    @property
    def boundary_jump(self) -> Callable | None:
        def jump(t: Array, xc: Flowing, xd: Resting, *rest: PyTree) -> tuple:
            own = self._after("boundary_jump", t, self._own(t, xc, xd), *rest)
            return self._put(t, own, xc, xd)

        return jump if self.system.has("boundary_jump") else None
