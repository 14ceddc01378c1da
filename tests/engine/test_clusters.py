"""`xpanel run` on clusters that it starts, with stand-ins for the queues' commands.

`cluster/try-on-two-nodes.sh` does the same on a real SLURM.
"""

import json
import os
import re
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil
import pytest

import xpanel as xp
from tests.jobs.test_jobs import MODELS, assert_results, write_job
from tests.panels import DYNAMIC, assert_same_fit, make_panel
from xpanel.engine.clusters.keeper import Setbacks
from xpanel.engine.clusters.options import ClusterError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need Linux")

SUBMIT = """cp "$1" "$QUEUE/script"
setsid bash -c "$(cat "$1")" >>"$QUEUE/log" 2>&1 </dev/null &
echo $! | tee -a "$QUEUE/ids"
"""
CANCEL = 'kill -- "-$1"'
LIST = """for id in $(cat "$QUEUE/ids"); do grep -qs "^State:.[^Z]" /proc/$id/status && echo $id
done; true"""
SRUN = 'while [[ $1 == --* ]]; do shift; done; exec "$@"'
QUEUE = 'jobs = 1\ncores = 1\nmemory = "2GiB"\nwalltime = "00:10:00"\ninterface = "lo"'
PLACES = {
    "processes": "workers = 2",
    "slurm": QUEUE,
    "pbs": QUEUE,
    "allocation": 'interface = "lo"',
}


def slow_model(draws):
    return f"""[[models]]\nname = "slow"\nmethod = "ccemg"\nformula = "{DYNAMIC}"
bootstrap = {{ draws = {draws} }}"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    commands = {"sbatch": SUBMIT, "scancel": CANCEL, "squeue": LIST, "srun": SRUN}
    for name, body in (commands | {"qsub": SUBMIT, "qdel": CANCEL, "qselect": LIST}).items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("QUEUE", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    (tmp_path / "it's $(here)").mkdir()  # must reach the batch script as text
    return tmp_path / "it's $(here)"


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def processes_of(folder):
    """Everything that this test has started, which alone has its QUEUE in the environment."""
    found = psutil.process_iter(["environ"])
    return [p for p in found if (p.info["environ"] or {}).get("QUEUE") == str(folder.parent)]


@contextmanager
def running(folder, on, models, more=""):
    job = write_job(folder, f'[compute]\non = "{on}"\n{PLACES.get(on, "")}\n{more}', models)
    with (folder / "log").open("w") as log:
        process = subprocess.Popen([sys.executable, "-m", "xpanel", "run", job], stderr=log)
    try:
        yield process
    finally:
        for started in processes_of(folder):
            started.kill()
        process.wait()


def saved_draws(folder):
    return sum(len(json.loads(f.read_text())["draws"]) for f in folder.glob("out/.*.checkpoint"))


@pytest.mark.parametrize("on", PLACES)
def test_a_cluster_is_closed_to_others_and_gone_after_sigterm(folder, on):
    with running(folder, on, MODELS + slow_model(10**6)) as process:
        wait_until(lambda: saved_draws(folder) > 20 or process.poll() is not None)
        log = (folder / "log").read_text()
        protocol, port = re.search(r"Scheduler at (\w+)://127.0.0.1:(\d+)", log).groups()
        assert protocol == ("tcp" if on == "processes" else "tls")
        name = "net_connections" if psutil.version_info >= (6,) else "connections"
        sockets = [s for p in processes_of(folder) for s in getattr(p, name)()]
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        if protocol == "tls":
            (key,) = folder.glob("out/.tls-*/key")
            assert key.stat().st_mode & 0o077 == 0
            assert not answers_without_a_certificate(int(port))

        process.send_signal(signal.SIGTERM)
        assert process.wait(120) == 143
        wait_until(lambda: not processes_of(folder))
    assert "Stopped by SIGTERM" in (folder / "log").read_text()
    next(folder.glob("out/.slow*.checkpoint")).unlink()
    assert_results(folder)


def answers_without_a_certificate(port):
    """A scheduler greets a client that it accepts."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        with context.wrap_socket(socket.create_connection(("127.0.0.1", port), 30)) as connection:
            return bool(connection.recv(1))
    except (ssl.SSLError, ConnectionError):
        return False


def test_a_killed_job_resumes(folder):
    with running(folder, "threads", MODELS + slow_model(600)) as process:
        wait_until(lambda: saved_draws(folder) > 20 or process.poll() is not None)
        process.kill()
    assert not (folder / "out" / "slow.json").exists()
    with running(folder, "processes", MODELS + slow_model(600), "tls = true") as process:
        assert process.wait(200) == 0
        wait_until(lambda: not processes_of(folder))
    log = (folder / "log").read_text()
    assert "boot: finished before" in log
    assert "Scheduler at tls://127.0.0.1" in log
    assert re.search(r"Resuming after \d+ of 600 draws", log)
    uninterrupted = make_panel().panel.ccemg(DYNAMIC, vcov=xp.Bootstrap(600))
    assert_same_fit(xp.load_result(folder / "out" / "slow.json"), uninterrupted)


@pytest.mark.parametrize("cores", [1, 2])  # workers are named after their job in two ways
def test_a_worker_job_that_ends_is_replaced_even_if_refused_at_first(folder, monkeypatch, cores):
    refuse = '[ -e "$QUEUE/busy" ] && { rm "$QUEUE/busy"; echo "Not now" >&2; exit 1; }'
    (folder.parent / "sbatch").write_text(f"#!/usr/bin/env bash\n{refuse}\n{SUBMIT}")
    monkeypatch.setitem(PLACES, "slurm", QUEUE.replace("cores = 1", f"cores = {cores}"))
    ids = folder.parent / "ids"
    with running(folder, "slurm", slow_model(10**6)) as process:
        wait_until(lambda: saved_draws(folder))
        (folder.parent / "busy").touch()
        os.killpg(int(ids.read_text()), signal.SIGKILL)
        wait_until(lambda: len(ids.read_text().split()) == 2 or process.poll() is not None)
        assert process.poll() is None, (folder / "log").read_text()
        before = saved_draws(folder)
        wait_until(lambda: saved_draws(folder) > before)
    assert "refused a worker job: Not now. Trying again" in (folder / "log").read_text()


def test_a_profile_cannot_hide_a_waiting_job(folder, monkeypatch):
    commands = {
        "sbatch": 'echo 7 | tee -a "$QUEUE/ids"',
        "squeue": 'echo >>"$QUEUE/asked"; [ -n "$SQUEUE_PARTITION" ] || echo 7',
        "scancel": '[ -n "$SCANCEL_PARTITION" ] || echo "$1" >>"$QUEUE/cancelled"',
    }
    for name, body in commands.items():
        (folder.parent / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        monkeypatch.setenv(f"{name.upper()}_PARTITION", "another")
    (folder.parent / "asked").touch()
    with running(folder, "slurm", MODELS) as process:
        wait_until(lambda: len((folder.parent / "asked").read_text()) > 1)
        process.send_signal(signal.SIGTERM)
        assert process.wait(120) == 143
    assert [(folder.parent / name).read_text() for name in ("ids", "cancelled")] == ["7\n"] * 2


@pytest.mark.parametrize(
    ("has_worked", "is_passing", "hours"), [(False, False, 0), (False, True, 6), (True, False, 6)]
)
def test_tries_grow_further_apart_and_end(has_worked, is_passing, hours):
    setbacks, times = Setbacks(), [0.0]
    if has_worked:
        setbacks.clear()
    with pytest.raises(ClusterError, match=r"in \d+ tries. Why"):
        while True:
            setbacks.note("Why", times[-1], is_passing=is_passing, has_jobs=False)
            times.append(setbacks.next_try)
    assert times[:3] == [0, 4, 12]
    assert hours * 3600 < times[-1] <= hours * 3600 + 300


@pytest.mark.parametrize(
    ("on", "command", "body", "message"),
    [
        ("slurm", "sbatch", "echo 'Invalid account' >&2; exit 1", "refused a worker job: Invalid"),
        ("slurm", "sbatch", "echo 12345", "No worker job could start"),
        ("allocation", "srun", "exit 3", "The workers ended with status 3"),
    ],
)
def test_workers_that_cannot_start_end_the_job(folder, on, command, body, message):
    (folder.parent / command).write_text(f"#!/usr/bin/env bash\n{body}\n")
    (folder.parent / "scancel").write_text("#!/usr/bin/env bash\n")  # there is nothing to cancel
    with running(folder, on, MODELS) as process:
        assert process.wait(120) == 1
    log = (folder / "log").read_text()
    assert message in log
    assert "Traceback" not in log
