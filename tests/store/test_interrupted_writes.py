"""A kill or a full disk at any step of a write leaves one whole store: the old or the new."""

import errno
import itertools
import os
import signal
import subprocess
import sys

import fsspec
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import xpanel as xp
from tests.tables import CLEAN, KEYS, assert_same_panel, clean_panel, contents, save
from xpanel import files

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and limits")

NEW_YEAR = "firm,year,region,sales,staff\nc,2004,east,1,2\n"
APPEND = """
import os, pathlib, resource, signal, sys, xpanel
from xpanel import files
from xpanel.store.ingest import writer

def kill_after(owner, name):
    function = getattr(owner, name)
    setattr(owner, name, lambda *a: (function(*a), os.kill(os.getpid(), signal.SIGKILL)))

{}
xpanel.ingest(*sys.argv[1:], unit="firm", time="year", append=True)
"""


@pytest.fixture
def store(tmp_path):
    xp.save_panel(clean_panel(), tmp_path / "s.zarr")
    return tmp_path / "s.zarr"


def append_in_a_process(store, setup):
    command = [sys.executable, "-c", APPEND.format(setup), save(store.parent, NEW_YEAR), store]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("setup", "n_units"),
    [
        ("kill_after(writer.BlockWriter, 'add')", 2),
        ("kill_after(files, '_move_into_place')", 3),
        ("files._exchange = lambda *_: False; kill_after(pathlib.Path, 'rename')", 2),
    ],
    ids=["in mid-write", "after the swap", "between two renames"],
)
def test_a_kill(setup, n_units, store):
    assert append_in_a_process(store, setup).returncode == -signal.SIGKILL
    assert list(store.parent.glob(".*.partial"))
    ds = xp.open_panel(store).compute()
    assert ds.sizes["unit"] == n_units
    assert_same_panel(
        ds.set_xindex("unit").sel(unit=["b7", "Åse"]).isel(time=[0, 1, 2]), clean_panel()
    )
    xp.save_panel(ds, store, overwrite=True)
    assert sorted(file.name for file in store.parent.iterdir()) == ["s.zarr", "t.csv"]


def test_a_disk_that_takes_no_more(store):
    done = append_in_a_process(store, "resource.setrlimit(resource.RLIMIT_FSIZE, (900, 900))")
    assert "StoreError: Could not write" in done.stderr
    assert_same_panel(xp.open_panel(store), clean_panel())
    assert not list(store.parent.glob(".*"))


def test_everything_is_flushed_before_it_replaces_anything(store, monkeypatch):
    flushed = set()

    def record(descriptor):
        if not xp.open_panel(store).attrs:
            flushed.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", record)
    xp.save_panel(clean_panel().assign_attrs(new=1), store, overwrite=True)
    assert {file.stat().st_ino for file in (store, *store.rglob("*"))} <= flushed


def test_the_scratch_of_a_writer_at_work_is_left_alone(tmp_path):
    with files.replacing(tmp_path / "a.txt", overwrite=True) as scratch:
        scratch.write_text("slow")
        files.write_text(tmp_path / "a.txt", "quick", overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["slow"]


class FailingFileSystem(MemoryFileSystem):
    """Changes nothing more once its steps are used up, as if the writer had died."""

    protocol = "failing"
    steps = float("inf")

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.replace("failing://", "memory://"))

    def step(self):
        FailingFileSystem.steps -= 1
        if self.steps < 0:
            raise OSError(errno.ENOSPC, "No space left")

    def pipe_file(self, *args, **kwargs):
        self.step()
        super().pipe_file(*args, **kwargs)

    def cp_file(self, *args, **kwargs):
        self.step()
        super().cp_file(*args, **kwargs)

    def rm_file(self, path):
        self.step()
        super().rm_file(path)


@pytest.mark.filterwarnings("ignore:The new store is complete:xpanel.PanelWarning")
def test_behind_a_url_every_step_may_fail(tmp_path, monkeypatch):
    fsspec.register_implementation("failing", FailingFileSystem, clobber=True)
    url, old = f"failing://{tmp_path.name}/s[1].zarr", clean_panel()[["sales"]].drop_vars("unit")
    new, outcomes = old.assign(sales=-old.sales), []
    for steps in itertools.count():
        monkeypatch.setattr(FailingFileSystem, "steps", float("inf"))
        xp.save_panel(old, url, overwrite=True)
        assert len(FailingFileSystem().ls(tmp_path.name)) == 1  # it has tidied up
        FailingFileSystem.steps = steps
        try:
            xp.save_panel(new, url, overwrite=True)
            outcomes.append(new)
        except xp.StoreError:
            outcomes.append(old)
        assert_same_panel(xp.open_panel(url), outcomes[-1])
        if FailingFileSystem().exists(f"{url}/zarr.json"):  # then plain xarray reads it whole
            assert contents(xr.open_zarr(url, consolidated=False)) in map(contents, (old, new))
        if FailingFileSystem.steps >= 0:
            break
    assert outcomes[0] is old
    assert sum(outcome is new for outcome in outcomes) > 10


def test_ingest_and_append_behind_a_url(tmp_path):
    url = f"memory://{tmp_path.name}/s.zarr"
    xp.ingest(save(tmp_path, CLEAN, "1.csv"), url, **KEYS)
    with pytest.raises(xp.StoreError, match="already exists"):
        xp.ingest(tmp_path / "1.csv", url, **KEYS)
    with pytest.raises(xp.StoreError, match="not a zarr store"):
        xp.save_panel(clean_panel(), f"memory://{tmp_path.name}", overwrite=True)
    xp.ingest(save(tmp_path, NEW_YEAR, "2.csv"), url, **KEYS, append=True)
    assert_same_panel(xp.open_panel(url), xp.read_table(tmp_path / "*.csv", **KEYS))
