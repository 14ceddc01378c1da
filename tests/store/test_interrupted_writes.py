"""A fault or a kill at any step of a write leaves one whole store: the old or the new."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr

import xpanel as xp
from tests.store.faults import Fault, Killed
from tests.tables import KEYS, assert_same_panel, clean_panel, save
from xpanel.files.locations import Location
from xpanel.store import transaction
from xpanel.store.claims import claims_on
from xpanel.store.manifest import read_manifest
from xpanel.store.read import open_version
from xpanel.store.versions import current_version

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs signals and limits"),
    pytest.mark.filterwarnings("ignore:The new store at:xpanel.PanelWarning"),
]

FIXTURES = Path(__file__).parents[1] / "fixtures"
NEW_YEAR = "firm,year,region,sales,staff\nc,2004,east,1,2\n"
APPEND = """
import os, resource, signal, sys, xpanel
from xpanel.store import moving
from xpanel.store.ingest import writer

def kill_after(owner, name):
    function = getattr(owner, name)
    setattr(owner, name, lambda *a: (function(*a), os.kill(os.getpid(), signal.SIGKILL)))

{}
xpanel.ingest(*sys.argv[1:], unit="firm", time="year", append=True)
"""
BOTH = ("unit", "time")
OLD = {"kept": [[1.0]], "changed": 2.0, "dropped": 3.0}
NEW = {"kept": [[1.0]], "changed": [4.0], "added": 5.0}


def with_values(ds, values):
    return ds.assign({name: (BOTH[2 - np.ndim(v) :], v) for name, v in values.items()})


def held(store):
    """Read without Dask, which would take most of the time."""
    version = current_version(Location.of(store))
    if version.root_file is None:
        return None
    ds = open_version(version, read_manifest(version), lazy=False)
    return {name: ds.variables[name].to_numpy().tolist() for name in ds}


def old_panel():
    return with_values(xr.Dataset(), OLD)


@pytest.fixture(params=["disk", "url"])
def fresh(request, tmp_path, monkeypatch):
    """Gives a new copy of the old store each time."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    on_disk = request.param == "disk"
    store = f"{tmp_path}/s.zarr" if on_disk else "remote://d/s.zarr"
    xp.save_panel(old_panel(), tmp_path / "old.zarr")
    files = {
        key: (tmp_path / "old.zarr" / key).read_bytes() for key in files_of(tmp_path / "old.zarr")
    }

    def copy(is_empty=False):
        shutil.rmtree(tmp_path / "s.zarr", ignore_errors=True)
        fsspec.filesystem("remote").__init__()
        for key, content in {} if is_empty else files.items():
            (Location.of(store) / key).parent.make_folder()
            (Location.of(store) / key).write(content)
        return store

    with dask.config.set(scheduler="sync"):
        yield copy


def files_of(store):
    return set(Location.of(store).files())


def succeeds(write):
    with suppress(xp.StoreError, Killed):
        write()
        return True
    return False


def add_a_variable(store):
    xp.save_panel(xp.open_panel(store).assign(rival=6.0), store, overwrite=True)


def test_every_call_may_fail_with_a_reader_and_a_second_writer_at_work(fresh):
    store, rng = fresh(), np.random.default_rng(0)
    new = with_values(
        xp.open_panel(store).drop_vars(["changed", "dropped"]), {"changed": [4.0], "added": 5.0}
    )

    def write():
        xp.save_panel(new, store, overwrite=True)

    with Fault().on(store) as rehearsal:
        write()
    assert {"ls", "scandir"} & {*rehearsal.calls}
    outcomes = set()
    for step in range(len(rehearsal.calls)):
        fresh()
        kind, rival = rng.choice(["refused", "unanswered", "killed"]), {}

        def meanwhile(rival=rival):
            assert held(store) in (OLD, NEW)
            is_claimed = claims_on(Location.of(store))  # then it is refused; a sample will do
            if (not is_claimed or rng.random() < 0.1) and succeeds(lambda: add_a_variable(store)):
                rival["rival"] = 6.0

        with Fault(step, kind, meanwhile).on(store):
            has_succeeded = succeeds(write)
        allowed = [NEW] if has_succeeded else [OLD, NEW] if kind == "killed" else [OLD]
        found = held(store)
        assert found in [values | rival for values in allowed], (step, kind)
        outcomes.add((has_succeeded, "added" in found, bool(rival)))
        if (Location.of(store) / "_xpanel/writes").entries():  # the next writer tidies up
            with pytest.raises(xp.StoreError, match="already exists"):
                xp.save_panel(new, store)
            assert held(store) == found, (step, kind)
        folders = {key.partition("/")[0] for key in files_of(store) if "/writes/" not in key}
        assert folders == {"zarr.json", "_xpanel", *found}, (step, kind)
    assert outcomes >= {
        (False, False, False),
        (False, False, True),
        (False, True, False),
        (True, True, False),
    }


@pytest.mark.parametrize("job", ["first write", "append", "recovery"])
def test_other_writes_may_fail_anywhere_too(job, fresh, tmp_path):
    store, rng = fresh(), np.random.default_rng(1)
    source = save(tmp_path, "firm,year,kept\n1,2002,7\n")
    first = with_values(xr.Dataset(coords={"unit": [1], "time": [2001]}), {"kept": [[1.0]]})
    before, after = {
        "first write": (None, {"kept": [[1.0]]}),
        "append": ({"kept": [[1.0]]}, {"kept": [[1.0, 7.0]]}),
        "recovery": (NEW, {"kept": [[1.0]]}),
    }[job]

    def prepare():
        fresh(is_empty=job != "recovery")
        if job == "append":
            xp.save_panel(first, store)
        elif job == "recovery":
            with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
                patch.setattr("xpanel.store.moving._move", kill)
                xp.save_panel(with_values(xr.Dataset(), NEW), store, overwrite=True)

    def write():
        if job == "append":
            xp.ingest(source, store, **KEYS, append=True)
        else:
            xp.save_panel(first, store, overwrite=job == "recovery")

    prepare()
    with Fault().on(store) as rehearsal:
        write()
    for steps in np.array_split(range(len(rehearsal.calls)), 10):
        prepare()
        kind = rng.choice(["refused", "unanswered", "killed"])
        with Fault(rng.choice(steps), kind).on(store):
            has_succeeded = succeeds(write)
        assert held(store) in ([after] if has_succeeded else [before, after])


def kill(*_args):
    raise Killed


@pytest.fixture
def store(tmp_path):
    xp.save_panel(clean_panel(), tmp_path / "s.zarr")
    return tmp_path / "s.zarr"


def append_in_a_process(store, setup):
    command = [sys.executable, "-c", APPEND.format(setup), save(store.parent, NEW_YEAR), store]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("setup", "n_units"),
    [("kill_after(writer.BlockWriter, 'add')", 2), ("kill_after(moving, '_move')", 3)],
    ids=["in mid-write", "while files are moved"],
)
def test_a_real_kill(setup, n_units, store):
    assert append_in_a_process(store, setup).returncode == -signal.SIGKILL
    left = files_of(store)
    ds = xp.open_panel(store).compute()
    assert files_of(store) == left  # a reader removes nothing
    assert ds.sizes["unit"] == n_units
    assert_same_panel(
        ds.drop_indexes("unit").set_xindex("unit").sel(unit=["b7", "Åse"]).isel(time=[0, 1, 2]),
        clean_panel(),
    )
    xp.save_panel(ds, store, overwrite=True)
    assert [file.name for file in (store / "_xpanel").iterdir()] == ["zarr.json"]


def test_an_append_whose_last_step_goes_unanswered_still_reports(store, monkeypatch):
    def discard_and_fail(claim, discard=transaction.discard_root):
        discard(claim)
        raise TimeoutError

    monkeypatch.setattr(transaction, "discard_root", discard_and_fail)
    assert xp.ingest(save(store.parent, NEW_YEAR), store, **KEYS, append=True).n_units == 3
    assert xp.open_panel(store).sizes["unit"] == 3


def test_a_disk_that_takes_no_more(store):
    before = files_of(store)
    done = append_in_a_process(store, "resource.setrlimit(resource.RLIMIT_FSIZE, (900, 900))")
    assert "StoreError: Could not write" in done.stderr
    assert_same_panel(xp.open_panel(store), clean_panel())
    assert files_of(store) == before


def test_every_file_is_flushed_before_it_replaces_anything(store, monkeypatch):
    flushed, old_root = set(), (store / "zarr.json").read_bytes()

    def record(descriptor):
        if Location.of(store / "zarr.json").read_if_there() == old_root:
            flushed.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", record)
    xp.save_panel(clean_panel().assign_attrs(new=1), store, overwrite=True)
    assert {(store / key).stat().st_ino for key in files_of(store)} <= flushed


def copy_of_format_1(folder):
    for key in files_of(FIXTURES / "store_v1.zarr"):
        (folder / key).parent.make_folder()
        (folder / key).write((FIXTURES / "store_v1.zarr" / key).read_bytes())


@pytest.mark.parametrize("pointed_to", ["nothing", "a part", "another store"])
def test_a_pointer_of_format_1_cannot_hide_a_whole_store(pointed_to, tmp_path):
    folder = Location.of(f"memory://{tmp_path.name}")
    store, aside = str(folder / "s.zarr"), folder / ".s.zarr.0123abcd.partial"
    xp.save_panel(old_panel(), store)
    (folder / ".s.zarr.next").write(aside.last_part.encode())
    if pointed_to != "nothing":
        copy_of_format_1(aside)
    if pointed_to == "a part":
        (aside / "y").remove_folder()
    with pytest.raises(xp.StoreError, match="already exists"):
        xp.save_panel(clean_panel(), store)
    assert held(store) == OLD


@pytest.mark.parametrize("on_disk", [True, False])
def test_a_store_that_a_killed_writer_of_format_1_left_aside_is_found(on_disk, tmp_path):
    folder = Location.of(tmp_path if on_disk else f"memory://{tmp_path.name}")
    store, aside = str(folder / "s.zarr"), folder / ".s.zarr.0123abcd.partial"
    copy_of_format_1(aside / "previous" if on_disk else aside)
    if on_disk:
        (aside / "new/s.zarr").make_folder()
    else:
        (folder / ".s.zarr.next").write(aside.last_part.encode())
    xp.save_panel(xp.open_panel(store), store, overwrite=True)
    assert_same_panel(xp.open_panel(store), xp.open_panel(FIXTURES / "store_v1.zarr"))
    assert set(folder.entries()) == {"s.zarr"}
