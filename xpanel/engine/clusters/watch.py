"""Ending a job in good order when it is told to stop, or when its workers are gone for good."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from xpanel.engine.clusters.options import ClusterError

_CHECK_SECONDS = 5.0


class Stopped(BaseException):
    """Not an Exception, so that nothing takes it for one model's failure."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal.Signals(signal_number).name)
        self.exit_status = 128 + signal_number


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Turn a request to end into `Stopped`, so that every cluster is closed on the way out."""
    names = ("SIGTERM", "SIGINT", "SIGHUP")
    signals = [getattr(signal, name) for name in names if hasattr(signal, name)]
    signals = [s for s in signals if signal.getsignal(s) != signal.SIG_IGN]  # as under nohup

    def stop(number: int, _frame: FrameType | None) -> None:
        for each in signals:  # a second signal must not cut the clean-up short
            signal.signal(each, signal.SIG_IGN)
        raise Stopped(number)

    previous = [signal.signal(each, stop) for each in signals]
    try:
        yield
    finally:
        for each, handler in zip(signals, previous, strict=True):
            signal.signal(each, handler)


@contextmanager
def watching(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` every few seconds, and break off the block with any error that it raises.

    Dask itself would wait for ever for workers that will not come. Needs `stopping_on_signals`.
    """
    done, failures = threading.Event(), []

    def watch() -> None:
        while not done.wait(_CHECK_SECONDS):
            try:
                check()
            except Exception as error:
                failures.append(error)
                if not done.is_set():
                    os.kill(os.getpid(), signal.SIGTERM)
                return

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    except Stopped:
        if not failures:
            raise
        raise ClusterError(str(failures[0])) from failures[0]
    finally:
        done.set()
        thread.join()
