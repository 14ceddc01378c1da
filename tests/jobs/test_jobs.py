"""`xpanel run` on threads and on a scheduler that is already there."""

import json
import shutil
from pathlib import Path

import pytest

import xpanel as xp
from tests.cli.test_cli import xpanel
from tests.panels import DYNAMIC, assert_same_fit, make_panel
from xpanel.files.locations import Location
from xpanel.jobs.file import read_job
from xpanel.jobs.run import Task

MODELS = f"""
[[models]]
name = "plain"
method = "ccep"
formula = "{DYNAMIC}"
correction = "none"
average_lags = {{ x = 1 }}

[[models]]
name = "boot"
method = "ccepbc"
formula = "{DYNAMIC}"
bootstrap = {{ draws = 20, seed = 7, groups = "none" }}
"""


def write_job(folder, compute="", models=MODELS, ds=None):
    if not (folder / "p.zarr").exists():
        xp.save_panel(ds or make_panel(), folder / "p.zarr")
    (folder / "job.toml").write_text(f'store = "p.zarr"\noutput = "out"\n{compute}\n{models}')
    return folder / "job.toml"


def assert_results(folder):
    ds = make_panel()
    plain = ds.panel.ccep(DYNAMIC, average_lags={"x": 1})
    assert_same_fit(xp.load_result(folder / "out" / "plain.json"), plain)
    boot = ds.panel.ccepbc(DYNAMIC, vcov=xp.Bootstrap(20, seed=7))
    assert_same_fit(xp.load_result(folder / "out" / "boot.json"), boot)
    left = {file.name for file in (folder / "out").iterdir()} - {"logs"}
    assert left == {"plain.json", "plain.txt", "boot.json", "boot.txt"}


def test_a_job_writes_results_with_versions_and_seed(tmp_path):
    done = xpanel("run", write_job(tmp_path))
    assert done.exit_code == 0
    assert "boot: wrote" in done.stderr
    assert "\x1b" not in done.stderr
    assert_results(tmp_path)
    saved = json.loads((tmp_path / "out" / "boot.json").read_text())
    assert (saved["draws"]["seed"], saved["versions"]["xpanel"]) == (7, xp.__version__)


def test_finished_models_are_skipped_but_changed_ones_are_not(tmp_path):
    job, plain = write_job(tmp_path), tmp_path / "out" / "plain.json"
    xpanel("run", job)
    written = plain.stat().st_mtime_ns
    (tmp_path / "out" / "boot.json").unlink()
    assert "plain: finished before" in xpanel("run", job).stderr
    assert_results(tmp_path)

    write_job(tmp_path, models=MODELS.replace("seed = 7", "seed = 8"))
    refused = xpanel("run", job)
    assert refused.exit_code == 2
    assert "boot.json is from another model or other data" in refused.stderr
    assert xpanel("run", job, "--overwrite").exit_code == 0
    assert "seed 8" in xp.load_result(tmp_path / "out" / "boot.json").summary()
    assert plain.stat().st_mtime_ns == written

    xp.save_panel(make_panel(seed=1), tmp_path / "p.zarr", overwrite=True)
    assert "plain.json is from another" in xpanel("run", job).stderr


def test_a_job_that_release_0_1_finished_is_still_finished(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "job_v1", tmp_path / "job")
    job = tmp_path / "job" / "job.toml"
    monkeypatch.setattr("xpanel.jobs.run.__version__", "9.0")
    done = xpanel("run", job)
    assert (done.exit_code, done.stderr.count("finished before")) == (0, 3)
    assert "0 models left" in done.stdout
    job.write_text(job.read_text().replace("x = 1", "x = 0"))
    assert "plain.json is from another model" in xpanel("run", job).stderr


def test_output_and_checkpoints_go_to_a_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job, url = write_job(tmp_path), f"memory://{tmp_path.name}/out"
    job.write_text(job.read_text().replace('"out"', f'"{url}"'))
    assert xpanel("run", job).exit_code == 0
    assert set(Location.of(url).entries()) == {"plain.json", "plain.txt", "boot.json", "boot.txt"}
    assert xpanel("run", job).stderr.count("finished before") == 2
    flags = ("--vcov", "bootstrap", "--draws", "5", "--checkpoint", f"{url}/draws")
    for status in (0, 2):  # the second time, the output exists
        done = xpanel("fit", "p.zarr", DYNAMIC, *flags, "--output", f"{url}/fit.json")
        assert done.exit_code == status
    assert len(json.loads(Location.of(f"{url}/draws").read())["draws"]) == 5
    fit = xp.load_result(f"{url}/fit.json")
    with pytest.raises(xp.DataError, match="Pass it as text"):
        fit.save(Path(f"{url}/other.json"))
    assert sorted(file.name for file in tmp_path.iterdir()) == ["job.toml", "p.zarr"]


def test_a_failed_model_does_not_stop_the_others(tmp_path):
    failing = '[[models]]\nname = "logs"\nmethod = "ccep"\nformula = "y ~ log(x)"\n'
    done = xpanel("run", write_job(tmp_path, models=failing + MODELS))
    assert done.exit_code == 1
    assert "logs: failed: log(x) takes the log of zero" in done.stderr
    assert "Traceback" not in done.stderr
    assert_results(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ccepbc", "ccepbd", "boot: There is no method 'ccepbd'"),
        ("x + z", "x + zz", "no variable 'zz'"),
        ('correction = "none"', 'corection = "none"', "Did you mean 'correction'"),
        ('correction = "none"', 'correction = "jk"', "correction='jk'"),
        ('correction = "none"', "common = 3", "plain: "),
        ("lag(y) + ", "", "Add lag(y)"),
        ("draws = 20", "draws = 1", "draws must be"),
        ("draws = 20", "drawz = 20", "models.2.bootstrap.drawz: there is no such key"),
        ('groups = "none"', "groups = 100", "more than the 40 units"),
        ("bootstrap =", 'vcov = "cluster"\nbootstrap =', "Keep one"),
        ('"boot"', '"Plain"', "several models called plain"),
        ('"boot"', '"../boot"', "models.2.name"),
        ('"boot"', "boot", "Cannot read the job file"),
        ('"p.zarr"', '"q.zarr"', "no store at"),
        ('on = "processes"', 'on = "cloud"', "'slurm', 'pbs'"),
        ('on = "processes"', 'on = "slurm"', "compute.slurm.walltime: this key is required"),
        ('on = "processes"', 'on = "processes"\nmemory = "4"', "at least 256MiB"),
        ('on = "processes"', 'on = "allocation"\ninterface = "lo; ls"', "interface"),
        ('on = "processes"', 'on = "scheduler"', "either address or scheduler_file"),
        ('on = "processes"', 'on = "scheduler"\nscheduler_file = "s.json"', "no file"),
    ],
)
def test_mistakes_are_found_before_anything_starts(tmp_path, old, new, message):
    job = write_job(tmp_path, '[compute]\non = "processes"')
    job.write_text(job.read_text().replace(old, new))
    done = xpanel("run", job)
    assert done.exit_code == 2
    assert message in done.stderr
    assert not (tmp_path / "out").exists()


def test_the_check_reads_no_data(tmp_path):
    job = write_job(tmp_path)
    shutil.rmtree(tmp_path / "p.zarr" / "y" / "c")
    done = xpanel("run", job, "--check")
    assert (done.exit_code, done.stdout) == (0, "The job is in order, with 2 models left to fit.\n")


@pytest.mark.parametrize("key", ["address", "scheduler_file"])
def test_a_running_scheduler_is_used_and_left_running(tmp_path, cluster, key):
    (tmp_path / "s.json").write_text(json.dumps({"address": cluster.scheduler_address}))
    where = cluster.scheduler_address if key == "address" else "s.json"
    before = cluster.scheduler.n_tasks
    done = xpanel("run", write_job(tmp_path, f'[compute]\non = "scheduler"\n{key} = "{where}"'))
    assert done.exit_code == 0
    assert_results(tmp_path)
    assert cluster.scheduler.n_tasks > before
    assert len(cluster.scheduler.workers) == 2


@pytest.mark.parametrize("name", ["queue", "allocation", "local"])
def test_the_shipped_job_files_fit_their_models(tmp_path, name):
    job = read_job(Path(__file__).parents[2] / "cluster" / f"{name}.toml")
    ds = xp.simulate.de_vos_everaert(1000, rho=0.3).compute()
    for model in job.models:
        Task(model, Location.of(tmp_path), "").run(ds)
        assert xp.load_result(tmp_path / f"{model.name}.json").method == model.method
