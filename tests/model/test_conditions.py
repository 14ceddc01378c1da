import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xpanel as xp
from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.model.conditions import parse_condition
from xpanel.model.expressions import variable_names
from xpanel.model.formula import parse_formula
from xpanel.model.sample import Evaluator

ODD = "a ~ b & `c` ^ 'd' + e"
CELLS = ("unit", "time")


@pytest.fixture
def ds():
    rng = np.random.default_rng(0)

    def draw(*values):
        return CELLS, rng.choice(np.array(values), (90, 6))

    variables = {
        "emp": draw(0, 1, 5, 10, 20, np.nan),
        "x": draw(-1, 2, 3, 4, np.nan),
        "is big": draw(0, 1, np.nan),
        "flag": draw(True, False),
        "share": (CELLS, draw(-0.1, 0.1, 0.3)[1].astype("float32")),
        "owner": draw(2**60, 2**60 + 1),
        "region": draw("north", "01", "", ODD),
        "size": (*draw(1, 2, 3), {"value_labels": {"1": "small", "2": "mid", "3": "large"}}),
        "born": ("unit", pd.date_range("1999-12-01", periods=90)),
    }
    return xr.Dataset(variables, {"time": np.arange(1988, 1994)})


def holds(ds, text):
    panel = Panel.of(ds)
    condition = parse_condition(text, panel)
    source = Source(panel, [*variable_names(condition), "flag"])
    source.reduce(lambda tile: Evaluator(tile).holds(condition).sum(), "")
    return source.by_period(lambda tile: 1.0 * Evaluator(tile).holds(condition), "holds") == 1


@pytest.mark.parametrize(
    ("text", "by_hand"),
    [
        ("emp >= 10 & x < 3", lambda d: (d.emp >= 10) & (d.x < 3)),
        ("emp > 5 | x < 3 & flag", lambda d: (d.emp > 5) | ((d.x < 3) & d.flag)),
        ("1 < emp <= 2 * lag(x)^2", lambda d: (d.emp > 1) & (d.emp <= 2 * d.x.shift(time=1) ** 2)),
        ("~(emp > 5)", lambda d: d.emp <= 5),
        ("!(emp > 5 & x > 2)", lambda d: (d.emp <= 5) | (d.x <= 2)),
        ("~(emp > 5 | x > 2)", lambda d: (d.emp <= 5) & (d.x <= 2)),
        ("x != 3", lambda d: (d.x != 3) & d.x.notnull()),
        ("is big", lambda d: d["is big"] == 1),
        ("~`is big` & flag == True", lambda d: (d["is big"] == 0) & d.flag),
        ("share == 0.1 | share <= -0.1", lambda d: d.share < 0.2),
        (f"owner == {2**60 + 1}", lambda d: d.owner % 2 == 1),
        ("owner != lag(owner)", lambda d: abs(d.owner % 2 - (d.owner % 2).shift(time=1)) == 1),
        (f'region == "{ODD}"', lambda d: d.region == ODD),
        ("'01' != region", lambda d: d.region.isin(["north", ODD])),
        (
            "region == lag(region)",
            lambda d: (d.region == d.region.shift(time=1)) & (d.region != ""),
        ),
        ("size == 'mid'", lambda d: d["size"] == 2),
        ("size >= 'mid'", lambda d: d["size"] >= 2),
        ("time >= 1990", lambda d: d.time >= 1990),
        ("born <= '2000-01'", lambda d: d.born < np.datetime64("2000-02-01")),
        ("emp > 0 & log(emp) > 1", lambda d: d.emp > np.e),
        ("log(emp) > 1 | emp == 0", lambda d: (d.emp > np.e) | (d.emp == 0)),
    ],
)
def test_conditions_equal_masks_made_by_hand(ds, text, by_hand):
    expected = by_hand(ds).broadcast_like(ds.x).transpose(*CELLS)
    assert expected.any()
    np.testing.assert_array_equal(holds(ds, text), expected)
    np.testing.assert_array_equal(holds(ds.chunk(unit=37), text), expected)


@pytest.mark.parametrize(
    "time",
    [
        pd.date_range("2009-07-01", periods=6, freq="QS"),
        pd.date_range("2009-07-01", periods=6, freq="QE"),
        pd.period_range("2009Q3", periods=6, freq="Q"),
        ["2009q3", "2009q4", "2010q1", "2010q2", "2010q3", "2010q4"],
        [20093, 20094, 20101, 20102, 20103, 20104],
    ],
)
def test_periods_are_compared_however_they_are_stored(ds, time):
    ds = ds.assign_coords(time=time)
    for text in ['time >= "2010-01-01"', 'time > "2009Q4"', "time == 2010", "2009 < time"]:
        assert holds(ds, text)[0].to_numpy().tolist() == [False] * 2 + [True] * 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("emp", "'emp' is neither 0 nor 1"),
        ("flag & x", "'x' is neither 0 nor 1"),
        ("log(emp) > 1", "log of zero"),
        ("region", "holds text"),
        ("region == 1", 'Write region == "1"'),
        ("region == north", 'Write region == "north"'),
        ("region > 'a'", "only be equal or unequal"),
        ("region + 1 > 2", "holds text"),
        ("emp == '10'", "as in emp == 10"),
        ("size == 'smal'", "Did you mean 'small'"),
        ("time > '1990-05-01'", "periods are numbers"),
        ("born > '01/02/2000'", "as a date"),
        ("emp = 10", "Compare with =="),
        ("emp > 1 and x > 1", "join with &"),
        ("emp > 1 # & x > 1", "Cannot read"),
        ("1 < 2", "names no variable"),
        ("__import__('os').getcwd()", "Cannot"),
        (np.ones(3), "A condition is text"),
    ],
)
def test_mistakes(ds, text, message):
    with pytest.raises(xp.PanelError, match=message):
        holds(ds, text)


def observed(ds, formula, where):
    panel = Panel.of(ds)
    expressions, condition = parse_formula(formula).expressions, parse_condition(where, panel)

    def count(tile):
        return (
            Evaluator(tile.keeping(Evaluator(tile).holds(condition))).sample(expressions)[1].sum()
        )

    return Source(panel, variable_names(condition, *expressions)).reduce(count, "")


@pytest.mark.parametrize("chunk", [90, 7])
def test_a_bad_value_is_an_error_only_if_a_kept_row_needs_it(ds, chunk):
    before, lazy = ds.emp.shift(time=1), ds.chunk(unit=chunk)
    assert observed(lazy, "flag ~ log(emp)", "emp > 0") == (ds.emp > 0).sum()
    assert observed(lazy, "flag ~ lag(log(emp))", "lag(emp) > 0") == (before > 0).sum()
    assert observed(lazy, "flag ~ lag(emp)", "flag") == (before.notnull() & ds.flag).sum()
    infinite = lazy.assign(z=ds.emp.where(ds.emp != 0, -np.inf))
    assert observed(infinite, "flag ~ z", "emp > 0") == (ds.emp > 0).sum()
    needed = int(((before == 0) & (ds.emp > 0)).sum())
    with pytest.raises(xp.DataError, match=f"log of zero or less in {needed} cells.*where="):
        observed(lazy, "flag ~ diff(log(emp))", "emp > 0")
