"""Writers that meet each other, and what a write must leave as it was."""

import errno
import os
import stat
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import xpanel as xp
from tests.tables import CLEAN, KEYS, assert_same_panel, clean_panel, save
from xpanel.files.locations import Location
from xpanel.store import claims, transaction

on_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs modes and links")


def test_appends_at_once_are_all_there_or_refused(anywhere, tmp_path):
    xp.ingest(save(tmp_path, "firm,year,y\n1,2001,1\n1,2002,1\n"), anywhere, **KEYS)
    together = threading.Barrier(3)

    def append(year):
        source = save(tmp_path, f"firm,year,y\n1,{year},1\n", f"{year}.csv")
        together.wait(60)
        try:
            xp.ingest(source, anywhere, **KEYS, append=True)
        except xp.StoreError as error:
            return str(error)
        return year

    with ThreadPoolExecutor(3) as pool:
        outcomes = list(pool.map(append, [2003, 2004, 2005]))
    years = [outcome for outcome in outcomes if isinstance(outcome, int)]
    assert years
    assert all("is being written by" in other for other in outcomes if other not in years)
    assert xp.open_panel(anywhere).y.dropna("time").time.values.tolist() == [2001, 2002, *years]


def test_a_reader_leaves_a_first_write_alone(tmp_path):
    store = tmp_path / "s.zarr"

    def read_meanwhile(block):
        with pytest.raises(xp.StoreError, match="no store at"):
            xp.open_panel(store)
        return block

    ds = clean_panel().chunk()
    ds["sales"].data = ds.sales.data.map_blocks(read_meanwhile, meta=np.empty((0, 0)))
    xp.save_panel(ds, store)
    assert_same_panel(xp.open_panel(store), clean_panel())


def test_a_panel_that_was_opened_earlier_cannot_undo_a_later_write(anywhere):
    xp.save_panel(clean_panel(), anywhere)
    ds = xp.open_panel(anywhere)
    xp.save_panel(ds.assign(first=1.0), anywhere, overwrite=True)
    with pytest.raises(xp.StoreError, match="would remove 'first'"):
        xp.save_panel(ds.assign(second=2.0), anywhere, overwrite=True)
    assert_same_panel(xp.open_panel(anywhere), clean_panel().assign(first=1.0))


@pytest.fixture
def store(tmp_path):
    xp.save_panel(clean_panel(), tmp_path / "s.zarr")
    return tmp_path / "s.zarr"


@pytest.mark.parametrize("is_alive", [True, False])
def test_a_writer_on_another_node_counts_as_long_as_it_has_a_pulse(is_alive, store, monkeypatch):
    monkeypatch.setattr(claims, "PULSE_SECONDS", 0.01)
    monkeypatch.setattr(claims, "LEASE_SECONDS", 60 if is_alive else 0)
    (store / claims.WRITES).mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(claims, "_machine", lambda: "0123abcd")
        other = claims.claiming(Location.of(store))
        claims.announce(other.__enter__())
    if is_alive:
        with pytest.raises(xp.StoreError, match=r"is being written by .* process \d+"):
            xp.save_panel(clean_panel(), store, overwrite=True)
    other.__exit__(None, None, None)
    for pulse in (store / claims.WRITES).glob("*.pulse") if not is_alive else ():
        pulse.write_text(str(time.time() + 3600))  # it was killed, and its clock was wrong
    xp.save_panel(clean_panel().assign_attrs(new=1), store, overwrite=True)
    assert xp.open_panel(store).attrs == {"new": 1}
    assert not (store / claims.WRITES).exists()


@pytest.mark.parametrize(
    "before", ["unarrived", "require_standing", "discard_root", "move_into_place"]
)
def test_a_writer_that_wakes_after_it_was_taken_for_dead_does_no_harm(before, store, monkeypatch):
    step = getattr(transaction, before)

    def sleep_through_another_write(*args):
        monkeypatch.undo()
        claims._held.clear()
        xp.save_panel(clean_panel().assign_attrs(by="the other"), store, overwrite=True)
        return step(*args)

    monkeypatch.setattr(transaction, before, sleep_through_another_write)
    with pytest.raises(xp.StoreError, match="Could not write"):
        xp.save_panel(
            clean_panel()[["sales"]].assign_attrs(by="the sleeper"), store, overwrite=True
        )
    assert_same_panel(xp.open_panel(store), clean_panel().assign_attrs(by="the other"))


@on_posix
@pytest.mark.parametrize("how", ["append", "overwrite"])
def test_permissions_and_group_are_kept(how, store, tmp_path):
    group = 1234 if os.getuid() == 0 else os.getgid()
    for path in (store, *store.rglob("*")):
        os.chown(path, -1, group)
        path.chmod(0o750 if path.is_dir() else 0o640)
    (store / "sales").chmod(0o700)
    if how == "append":
        source = save(tmp_path, "firm,year,new\nc,2004,1\n")
        with pytest.warns(xp.PanelWarning, match="is not in"):
            xp.ingest(source, store, **KEYS, append=True, columns=["new"])
    else:
        xp.save_panel(clean_panel().assign(new=1.0), store, overwrite=True)
    assert "new" in xp.open_panel(store)
    for path in (store, *store.rglob("*")):
        mode = 0o700 if path.name == "sales" else 0o750 if path.is_dir() else 0o640
        assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_gid) == (mode, group), path


@on_posix
def test_a_result_keeps_its_permissions_and_nothing_needs_hard_links(tmp_path, monkeypatch):
    def refuse(*_args, **_kwargs):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    xp.save_panel(xp.datasets.munnell(), tmp_path / "s.zarr")
    fit, file = xp.open_panel(tmp_path / "s.zarr").panel.fe("gsp ~ emp"), tmp_path / "fit.json"
    fit.save(file)
    file.chmod(0o600)
    fit.save(file, overwrite=True)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


@on_posix
def test_a_write_does_not_reach_through_a_link(store, tmp_path):
    (store / "sales").rename(tmp_path / "elsewhere")
    (store / "sales").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(xp.StoreError, match="is a link"):
        xp.save_panel(clean_panel()[["staff"]], store, overwrite=True)
    assert_same_panel(xp.open_panel(store), clean_panel())


def test_ingest_append_and_overwrite(anywhere, tmp_path):
    xp.ingest(save(tmp_path, CLEAN, "1.csv"), anywhere, **KEYS)
    with pytest.raises(xp.StoreError, match="already exists"):
        xp.ingest(tmp_path / "1.csv", anywhere, **KEYS)
    with pytest.raises(xp.StoreError, match=r"not a zarr store|a whole bucket"):
        xp.save_panel(clean_panel(), anywhere.rpartition("/")[0], overwrite=True)
    later = save(tmp_path, "firm,year,region,sales,staff\nc,2004,east,1,2\n", "2.csv")
    xp.ingest(later, anywhere, **KEYS, append=True)
    ds = xp.open_panel(anywhere)
    assert_same_panel(ds, xp.read_table(tmp_path / "*.csv", **KEYS))
    xp.save_panel(ds.drop_vars("region").assign(twice=2 * ds.sales), anywhere, overwrite=True)
    xr.testing.assert_equal(xp.open_panel(anywhere).twice, 2 * ds.sales)
    assert not any(key.startswith("region") for key in Location.of(anywhere).files())
    (Location.of(anywhere) / "staff/c/0/0").remove()
    with pytest.raises(xp.StoreError, match=r"staff/c/0/0 .* is lost"):
        ds.staff.compute()


def test_a_glob_on_s3_sees_a_file_that_has_just_arrived(s3_client, bucket):
    for n in (1, 2):
        s3_client.put_object(Bucket=bucket, Key=f"in/{n}.csv", Body=f"firm,year,y\n{n},1,1\n")
        assert xp.read_table(f"s3://{bucket}/in/*.csv", **KEYS).sizes["unit"] == n


def test_an_object_store_that_is_down_is_a_store_error(bucket, monkeypatch):
    from botocore.exceptions import EndpointConnectionError

    def refuse(*_args, **_kwargs):
        raise EndpointConnectionError(endpoint_url="the test's server")

    store = f"s3://{bucket}/s.zarr"
    xp.save_panel(clean_panel(), store)
    ds = xp.open_panel(store)
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    monkeypatch.setattr("aiobotocore.client.AioBaseClient._make_api_call", refuse)
    for attempt in (
        ds.compute,
        lambda: xp.open_panel(store),
        lambda: xp.save_panel(clean_panel(), store, overwrite=True),
        lambda: xp.load_result(f"s3://{bucket}/fit.json"),
    ):
        with pytest.raises(xp.StoreError, match="Could not connect"):
            attempt()
