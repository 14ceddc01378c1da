"""One writer at a time, without locks, which many clusters keep only within a node.

A writer puts a claim in the store and then lists the claims. Of two that do so at once, at least
one sees the other. The claim of a writer that has died is taken away by the next.
"""

import getpass
import hashlib
import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from xpanel.engine.progress import logger
from xpanel.errors import StoreError
from xpanel.files.locations import Location

GROUP = "_xpanel"
WRITES = f"{GROUP}/writes"
PULSE_SECONDS = 3.0
LEASE_SECONDS = 120.0  # without a pulse, after which a writer counts as dead
_COURTESY_SECONDS = 2.0  # for a writer that came just after this one to withdraw
_ENDED = b"ended"
_CLAIM = re.compile(r"(\d+-[0-9a-f]{8}-\d+-[0-9a-f]{8})\.claim")

_held: set[str] = set()  # by this process


@dataclass(frozen=True)
class Claim:
    root: Location
    token: str  # the time, machine and process of its making, and a random number

    @property
    def folder(self) -> Location:
        """Where its writer prepares the new store."""
        return self.root / WRITES / self.token

    @property
    def file(self) -> Location:
        """Written once, so that a claim that was taken away does not come back."""
        return self.root / WRITES / f"{self.token}.claim"

    @property
    def pulse(self) -> Location:
        return self.root / WRITES / f"{self.token}.pulse"

    def stands(self) -> bool:
        return self.file.read_if_there() is not None


def claims_on(root: Location) -> list[Claim]:
    """The oldest first."""
    names = map(_CLAIM.fullmatch, sorted((root / WRITES).entries()))
    return [Claim(root, name[1]) for name in names if name]


@contextmanager
def claiming(root: Location) -> Iterator[Claim]:
    """Keep a new claim alive. The caller removes it, unless it leaves work for the next writer."""
    claim = Claim(root, f"{time.time_ns()}-{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}")
    done = threading.Event()

    def beat() -> None:
        while not done.wait(PULSE_SECONDS):
            with suppress(OSError):
                claim.pulse.write(str(time.time()).encode())

    heart = threading.Thread(target=beat, daemon=True)
    _held.add(claim.token)
    heart.start()
    try:
        yield claim
    finally:
        done.set()
        heart.join()
        _held.discard(claim.token)
        with suppress(OSError):
            claim.pulse.write(_ENDED) if claim.stands() else claim.pulse.remove()


def announce(claim: Claim) -> None:
    user = "someone"
    with suppress(KeyError, OSError):  # a container's user may have no name
        user = getpass.getuser()
    claim.file.write(f"{user} on {socket.gethostname()}, process {os.getpid()}".encode())
    claim.pulse.write(b"")


def dead_rivals(claim: Claim) -> list[Claim]:
    """The other claims, once it is certain that none of their writers is at work."""
    patience = time.monotonic() + _COURTESY_SECONDS
    while True:
        claims = claims_on(claim.root)
        if claim not in claims:
            raise OSError("the file system does not list a file that was just written")
        rivals = [rival for rival in claims if rival != claim]
        working = next(filter(_is_at_work, rivals), None)
        if working is None:
            return rivals
        if working.token < claim.token or time.monotonic() > patience:
            writer = (working.file.read_if_there() or b"another process").decode(errors="replace")
            raise StoreError(
                f"{claim.root} is being written by {writer}, so nothing was written. Try again "
                "when that has ended."
            )
        time.sleep(0.05)


def _is_at_work(rival: Claim) -> bool:
    started, machine, process, _ = rival.token.split("-")
    is_here = machine == _machine()
    if is_here and int(process) == os.getpid():
        return rival.token in _held
    pulse = rival.pulse.read_if_there()
    if pulse == _ENDED or (is_here and not _is_running(int(process))):
        return False
    last_sign = int(started) / 1e9
    with suppress(ValueError):  # it may be read while it is written
        last_sign = float(pulse or last_sign)
    left = min(LEASE_SECONDS - (time.time() - last_sign), LEASE_SECONDS)
    if is_here and left > 0:
        return True
    # Another machine's clock may be wrong, so only a pulse that is seen to stay as it is counts.
    seconds = max(left, 3 * PULSE_SECONDS)
    logger.info("Waiting up to %.0f s for a sign of another writer of %s", seconds, rival.root)
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(PULSE_SECONDS / 5)
        latest = rival.pulse.read_if_there()
        if latest == _ENDED or not rival.stands():
            return False
        if latest != pulse:
            return True
    return False


def _machine() -> str:
    """The same for processes that can see each other, which those in two containers cannot."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:8]


def _is_running(process: int) -> bool:
    import psutil

    try:
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:  # a node may hide other users' processes, but not that their ids are taken
        return psutil.pid_exists(process)
