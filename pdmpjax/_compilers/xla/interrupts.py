"""Stopping native code on Ctrl-C.

Python acts on a signal only between two of its own instructions, and XLA runs a small
program in the thread that calls it. So while a verb runs, a second thread hears of the
signal through Python's wakeup socket. It tells native code to stop, which then fails
with an error. The main thread returns to Python, and raises `KeyboardInterrupt`.
"""

import ctypes
import functools
import signal
import socket
import threading
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# In seconds. `GRACE` is the wait between Ctrl-C and stopping native code. An ensemble
# returns to Python within it, and so keeps the paths that it has finished. A stop lasts
# at least `_LEAST_STOP`, which outlasts most gaps between two native calls of one
# program. `_MOST_STOP` bounds the wait for a loop that does not check for Ctrl-C.
GRACE, _LEAST_STOP, _MOST_STOP = 0.3, 0.03, 0.3


class Workers(ctypes.Structure):
    """What Python shares with all the threads that run native code."""

    _fields_ = (
        ("n_stops", ctypes.c_int32),  # odd while all must stop
        ("n_busy", ctypes.c_int32),
        ("most_busy", ctypes.c_int32),
    )


workers = Workers()
# XLA's threads may read `workers` until the process ends, so it is never freed.
ctypes.pythonapi.Py_IncRef(ctypes.py_object(workers))
_stopping = threading.Lock()
_running: list[object] = []  # a token of the verb that the main thread is in


def stop_native_code(verb: object = None) -> None:
    """Make every native call that is under way fail, unless `verb` has returned."""
    with _stopping:
        if verb is not None and verb not in _running:
            return
        workers.n_stops += 1
        try:
            began = time.monotonic()
            time.sleep(_LEAST_STOP)
            while workers.n_busy and time.monotonic() < began + _MOST_STOP:
                time.sleep(_LEAST_STOP / 4)
        finally:
            workers.n_stops += 1


def _watch(signals: socket.socket) -> None:
    while numbers := signals.recv(64):
        # A handler of the user's own may want the run to go on.
        raises = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        for verb in _running[:] if raises and signal.SIGINT in numbers else ():
            time.sleep(GRACE)
            while verb in _running:
                stop_native_code(verb)
                time.sleep(_LEAST_STOP / 4)


@functools.cache
def _wakeup_socket() -> socket.socket:
    sender, receiver = socket.socketpair()
    sender.setblocking(False)
    threading.Thread(target=_watch, args=(receiver,), daemon=True).start()
    return sender


def _listen() -> int | None:
    """Install our wakeup socket, and return the previous descriptor, or -1 if there was
    none. In any thread but the main one, do nothing and return None."""
    try:
        return signal.set_wakeup_fd(
            _wakeup_socket().fileno(), warn_on_full_buffer=False
        )
    except ValueError:
        return None


def interruptible(fn: Callable[P, T]) -> Callable[P, T]:
    """`fn`, whose native code stops on Ctrl-C if the main thread has called it."""

    @functools.wraps(fn)
    def watched(*args: P.args, **kwargs: P.kwargs) -> T:
        if _running or (earlier := _listen()) is None:
            return fn(*args, **kwargs)
        try:
            if earlier != -1:  # an event loop has the one socket that Python allows
                signal.set_wakeup_fd(earlier)
            _running.append(object())
            return fn(*args, **kwargs)
        except KeyboardInterrupt as interrupt:
            interrupt.__suppress_context__ = True  # the error of the stopped code
            stop_native_code()  # JAX's own waits end at once, and leave the work going
            raise
        finally:
            _running.clear()
            signal.set_wakeup_fd(earlier)
            with _stopping:  # so that no stop outlasts the verb
                pass

    return watched
