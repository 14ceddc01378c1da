"""Who may talk to a cluster that xpanel starts: the settings for its scheduler and its workers."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Security

from xpanel.engine.clusters.options import Started

# Dask always opens an HTTP port, and with no address it does so on every interface.
NO_DASHBOARD = "127.0.0.1:0"
WORKER_ENVIRONMENT = {
    "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")},
}
_LOSSES_PER_TASK = 10  # of its worker, before the task is blamed; nodes fail for other reasons too
_GIVE_UP_SECONDS = 60  # for a worker that finds no scheduler


@dataclass(frozen=True)
class Access:
    options: Started
    security: Security | None

    @property
    def protocol(self) -> str:
        return "tls://" if self.security else "tcp://"

    @property
    def scheduler_options(self) -> dict[str, Any]:
        address = self.options.dashboard
        return {"dashboard": bool(address), "dashboard_address": address or NO_DASHBOARD}

    @property
    def worker_arguments(self) -> list[str]:
        """For `dask worker`, one word each and not yet quoted."""
        words = ["--no-dashboard", "--dashboard-address", NO_DASHBOARD]
        words += ["--death-timeout", str(_GIVE_UP_SECONDS)]
        if self.options.local_directory:
            words += ["--local-directory", self.options.local_directory]
        if self.security:
            files = self.security.get_tls_config_for_role("worker")
            for name in ("ca_file", "cert", "key"):
                words += [f"--tls-{name.replace('_', '-')}", files[name]]
        return words


@contextmanager
def access(options: Started, shared_folder: Path) -> Iterator[Access]:
    """The credentials are files that only this user can read, and go when the cluster does."""
    settings: dict[str, Any] = {"distributed.worker.http.routes": []}
    settings["distributed.scheduler.allowed-failures"] = _LOSSES_PER_TASK
    if not options.dashboard:
        settings["distributed.scheduler.http.routes"] = []
    with (
        dask.config.set(settings),
        tempfile.TemporaryDirectory(prefix=".tls-", dir=shared_folder) as folder,
    ):
        yield Access(options, _throwaway_security(Path(folder)) if options.tls else None)


def security_from(ca_file: str, cert: str, key: str | None) -> Security:
    files = {
        f"tls_{role}_{kind}": file
        for role in ("client", "scheduler", "worker")
        for kind, file in (("cert", cert), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=ca_file, **files)


def _throwaway_security(folder: Path) -> Security:
    made = Security.temporary().get_tls_config_for_role("worker")
    for kind in ("cert", "key"):
        (folder / kind).touch(mode=0o600)
        (folder / kind).write_text(made[kind])
    return security_from(str(folder / "cert"), str(folder / "cert"), str(folder / "key"))
