"""Files as people save them."""

import codecs
import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xpanel as xp
from tests.tables import CLEAN, KEYS, assert_same_panel, clean_panel, save, through_a_store
from xpanel.data.formats import delimited
from xpanel.data.long.cells import plain_numbers, plain_spellings, spellings

HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content, **options):
    return xp.read_table(save(folder, content), **KEYS | options)


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


def column(folder, cells, separator=";", **options):
    lines = [f"a{separator}{2001 + n}{separator}{cell}" for n, cell in enumerate(cells)]
    content = "\n".join([separator.join(["firm", "year", "x"]), *lines])
    return read(folder, content, **options).x.values.ravel().tolist()


ORDINARY = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mixed line ends": CLEAN.replace("\n", "\r", 2).rstrip(),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234567", "1.234.567").replace("1500", "1.500"),
    "thousands spaces": GERMAN.replace("1234,", "1\xa0234,").replace("1500", "1 500"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1500", '"1,500"'),
    "apostrophes and lakhs": CLEAN.replace("1234567.125", '"12,34,567.125"').replace("150", "1'50"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "trailing minus": CLEAN.replace("-0.25", "0.25-"),
    "exponents": CLEAN.replace("1234.5", "1.2345E+03"),
    "years with points": CLEAN.replace(",2001,", ",2001.0,").replace(",2002,", ',"2,002",'),
    "titles": "sep=,\nSales by firm, year\n\nSorted by:,firm,year\n,,,Values,\n" + CLEAN,
    "empty rows": CLEAN.replace("12\n", "12\n\n,,,,\n  \n,,\n") + "\n\n",
    "rows of separators": CLEAN + ",,,,\n , ,,,\n",
    "keys in capitals": CLEAN.replace("firm,year", " FIRM ,Year\xa0"),
    "stray spaces": each_line(lambda line: line.replace(",", " , ") + " "),
    "quotes": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "spaces before quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "a line break in a name": CLEAN.replace("sales", '"sales\n"'),
    "trailing separators": each_line(lambda line: line + ","),
    "trailing separators in rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "a column of row names": each_line(lambda line: ("," if line == HEADER else "9,") + line),
    "a separate accent": CLEAN.replace("Å", "A\u030a", 1),
    "padding": CLEAN.replace("b7", "b7\x00", 1),
    **{f"missing as {m}": CLEAN.replace(",,", f",{m},") for m in (".", "..", "NA", "#N/A", ".z")},
}


@pytest.mark.parametrize("content", ORDINARY.values(), ids=ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(content, tmp_path):
    assert_same_panel(read(tmp_path, content), clean_panel())


@pytest.mark.parametrize("kind", ["gzip", "thousands points", "empty rows", "spaces before quotes"])
def test_ingest_reads_them_alike(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 1)
    ds = through_a_store(save(tmp_path, ORDINARY[kind]), tmp_path / "s.zarr")
    assert_same_panel(ds, clean_panel())


@pytest.mark.parametrize(
    "content", [CLEAN.encode("cp1252"), CLEAN.encode().replace("Å".encode(), b"\xc5", 1)]
)
def test_a_western_code_page_is_assumed_aloud(content, tmp_path):
    with pytest.warns(xp.PanelWarning, match="Line 2 .* not UTF-8.*'Åse,2001.*encoding=") as seen:
        assert_same_panel(read(tmp_path, content), clean_panel())
    assert len(seen) == 1


@pytest.mark.parametrize(("name", "encoding"), [("Тула", "cp1251"), ("表示", "cp932")])
def test_other_code_pages_are_named(name, encoding, tmp_path):
    content = CLEAN.replace("Åse", name).encode(encoding)
    assert read(tmp_path, content, encoding=encoding).unit.values.tolist() == ["b7", name]
    with pytest.raises(xp.DataError, match=r"Line 2 .* not in the encoding utf-8"):
        read(tmp_path, content, encoding="utf-8")


FAULTS = [
    (CLEAN.replace(",8\n", ",8 or so\n"), "'staff' .* 1 row, for example '8 or so' in line 5 of"),
    (CLEAN.replace("1500", "#DIV/0!"), "'#DIV/0!' in line 3 .* missing="),
    (CLEAN.replace("1500", "15²"), "'15²' in line 3"),
    (CLEAN.replace("1500", "(15)"), r"'\(15\)' in line 3"),
    (CLEAN.replace("1234.5", '"1,5"'), "'1,5' in line 2 .* decimal mark is '.'"),
    (CLEAN.replace("1234.5", "1234,5"), "5 columns, but line 2 .* has 6 cells"),
    (each_line(lambda line: line + ",").replace("4.5,12,", "4,5,12"), "line 2 .* has 6 cells"),
    ("firm,year,x\n1,1,2,5\n2,1,3,5\n", "3 columns, but line 2 .* has 4 cells"),
    (CLEAN[:-8], "line 5 .* has 4 cells"),
    (CLEAN + "Source: a register\nc,2001,,1,1\n", "line 6 .* 'Source: a register'"),
    (CLEAN + "Total,,,9,9\n", "'year' is missing in 1 row, for example in line 6"),
    (CLEAN + "Total,all,,9,9\n", "Cannot read 'all' in line 6"),
    (CLEAN.replace("\n", "\n,,,EUR,FTE\n", 1), "'firm' is missing .* line 2 .* units of measure"),
    (CLEAN.replace("b7", "#N/A", 1), "'firm' is missing in 1 row"),
    (CLEAN.replace(",12\n", ',"12\n'), "quotation mark that opens in line 2"),
    (CLEAN.replace(",8\n", ',"8\n'), "quotation mark that opens in line 5"),
    (CLEAN.replace("north", '"far\n\nnorth"').replace(",8", ",x"), "'x' in line 9"),
    (CLEAN + " b7,2001.0,,,\n", r"twice in 1 row .* \(b7, 2001\)"),
    (CLEAN.replace("staff", "sales"), "'sales' occurs twice"),
    (CLEAN.replace("firm", "firms"), "no column 'firm' in .* Did you mean 'firms'"),
    (HEADER, "has no rows"),
    ("", "is empty"),
    ("\n \n", "is empty"),
    (gzip.compress(CLEAN.encode())[:-12], "Cannot read .* ended before"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\x03\x00" * 9, "no format that xpanel reads"),
    (b"PAR1 and no more", "Cannot read"),
    (b"PK\x03\x04 and no more", "Cannot read"),
]


@pytest.mark.parametrize("block", [1, 10_000], ids=["by line", "at once"])
@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_a_fault_is_named(content, message, block, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    with pytest.raises(xp.DataError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("cells", "with_point", "with_comma"),
    [(["1,234", "5"], [1234, 5], [1.234, 5]), (["1.234", "5"], [1.234, 5], [1234, 5])],
)
def test_a_mark_that_may_be_either_is_not_guessed(cells, with_point, with_comma, tmp_path):
    with pytest.raises(xp.DataError, match=f"'x' holds '{cells[0]}' in line 2 .* decimal="):
        column(tmp_path, cells)
    assert column(tmp_path, cells, decimal=".") == with_point
    assert column(tmp_path, cells, decimal=",") == with_comma
    assert column(tmp_path, [*cells, "0.125"])[:2] == with_point
    assert column(tmp_path, [*cells, "0,125"])[:2] == with_comma


def test_other_columns_settle_the_mark_only_if_it_is_the_usual_one(tmp_path):
    assert read(tmp_path, "firm;year;staff;share\na;1;1.234;0,5").staff.item() == 1234
    assert read(tmp_path, "firm|year|price|share\na|1|1.234|0.5").price.item() == 1.234
    with pytest.raises(xp.DataError, match="decimal="):
        read(tmp_path, "firm;year;staff;industry\na;1;1.234;10.11")


def test_between_commas_a_point_is_decimal_unless_the_file_says_otherwise(tmp_path):
    assert column(tmp_path, ["1.234"], separator=",") == [1.234]
    with pytest.raises(xp.DataError, match="decimal="):
        read(tmp_path, 'firm,year,x,y\na,1,1.234,"0,5"')
    with pytest.raises(xp.DataError, match=r"'0\.5' in line 2 .* decimal mark is ','"):
        column(tmp_path, ["0.5"], decimal=",")


@given(
    numbers=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    decimal=st.sampled_from(".,"),
    thousands=st.sampled_from(["", " ", "'", "other"]),
)
def test_numbers_are_read_to_the_last_bit(numbers, decimal, thousands, tmp_path_factory):
    marks = {
        ",": {".": ",", ",": "."}[decimal] if thousands == "other" else thousands,
        ".": decimal,
    }
    cells = [f"{number:,}".translate(str.maketrans(marks)) for number in numbers]
    assert column(tmp_path_factory.mktemp("t"), cells, decimal=decimal) == numbers


def test_codes_stay_text(tmp_path):
    assert column(tmp_path, ["01", "1", "NA"]) == ["01", "1", ""]
    assert column(tmp_path, [2**60, 2**60 + 1]) == [str(2**60), str(2**60 + 1)]
    assert column(tmp_path, ["1.1", "1.10", "1.1a"], text=["X"]) == ["1.1", "1.10", "1.1a"]
    assert column(tmp_path, ["EU", "NA", "."]) == ["EU", "NA", ""]
    with pytest.raises(xp.DataError, match="no variable 'y'"):
        column(tmp_path, ["1"], text=["y"])


def test_further_marks_of_missing_values(tmp_path):
    values = column(tmp_path, ["-99", "-99,0", "c", "2,5"], missing=["-99", "c"])
    np.testing.assert_array_equal(values, [np.nan, np.nan, np.nan, 2.5])


def test_a_choice_of_columns_skips_the_faults_of_others(tmp_path):
    content = CLEAN.replace("1500", "many").replace("sales", "SALES")
    assert_same_panel(read(tmp_path, content, columns=["sales"]), clean_panel()[["sales"]])
    with pytest.raises(xp.DataError, match=r"no column 'stuff' .* Did you mean 'staff'"):
        read(tmp_path, content, columns=["stuff"])


def test_names_that_differ_in_case_alone_are_both_kept(tmp_path):
    ds = through_a_store(save(tmp_path, "firm,year,gdp,GDP\na,1,2,3"), tmp_path / "s.zarr")
    assert (ds.gdp.values.item(), ds.GDP.values.item()) == (2, 3)


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["10", "9", "-3.0"], [-3, 9, 10]),
        (["10", "09", "3"], ["09", "10", "3"]),
        (["1.1", "1.10", "1e3"], ["1.1", "1.10", "1e3"]),
        ([10**20, 10**20 + 1], [str(10**20), str(10**20 + 1)]),
    ],
)
def test_ids_are_integers_only_if_nothing_is_lost(ids, expected, tmp_path):
    content = "firm,year\n" + "".join(f"{name},2001\n" for name in ids)
    assert read(tmp_path, content).unit.values.tolist() == expected


@pytest.mark.parametrize("other", ["B7", "b7.", "\uff427", "b\t7", "0b7"])
def test_an_id_that_is_spelt_in_two_ways_is_pointed_out(other, tmp_path):
    table = save(tmp_path, CLEAN.replace("b7", other, 1))
    with pytest.warns(xp.PanelWarning, match="ids in 1 pair .* never share a period: .*'b7'"):
        assert xp.read_table(table, **KEYS).sizes["unit"] == 3
    with pytest.warns(xp.PanelWarning, match="ids in 1 pair"):
        xp.ingest(table, tmp_path / "s.zarr", **KEYS)
    assert read(tmp_path, CLEAN + f"{other},2001,,,\n").sizes["unit"] == 3  # plainly two units


def periods(folder, labels, **options):
    content = "firm;year\n" + "".join(f"a;{label}\n" for label in labels)
    return read(folder, content, freq="observed", **options).indexes["time"]


@pytest.mark.parametrize(
    "labels",
    [
        ("2001Q3", "2001-q4"),
        ("Q3 2001", "Q4/2001"),
        ("2001m7", "2001M10"),
        ("200107", "200110"),
        ("200107", "2001-10"),
        ("07/2001", "10/2001"),
        ("Jul 2001", "October 2001"),
        ("01jul2001", "1-Oct-2001"),
        ("July 1, 2001", "01OCT2001:00:00:00"),
        ("2001-07-01T00:00:00Z", "2001/10/01"),
        ("2001H2", "2001-W40"),
    ],
)
def test_spellings_of_periods(labels, tmp_path):
    assert periods(tmp_path, labels).tolist() == [pd.Timestamp(2001, m, 1) for m in (7, 10)]


def test_numbered_periods_with_three_decimals_are_not_years(tmp_path):
    assert periods(tmp_path, ["1.000", "2.000", "3.000"]).tolist() == [1, 2, 3]


def test_financial_years_count_for_the_year_they_start_in(tmp_path):
    assert periods(tmp_path, ["1999/00", "2001-02", "2002/2003"]).tolist() == [1999, 2001, 2002]
    assert periods(tmp_path, ["2001-02", "2001-03"]).month.tolist() == [2, 3]


def test_day_or_month_first_is_not_guessed(tmp_path):
    labels = ["01/02/2001", "01/03/2001"]
    with pytest.raises(xp.DataError, match=r"'01/02/2001' in line 2 .* date_order="):
        periods(tmp_path, labels)
    assert periods(tmp_path, labels, date_order="dmy").month.tolist() == [2, 3]
    assert periods(tmp_path, labels, date_order="mdy").day.tolist() == [2, 3]
    assert periods(tmp_path, [*labels, "13.04.2001"]).month.tolist() == [2, 3, 4]
    assert periods(tmp_path, [*labels, "1/13/2001 0:00"]).day.tolist() == [2, 3, 13]
    with pytest.raises(xp.DataError, match=r"'1/13/2001' in line 3 .* with the day first"):
        periods(tmp_path, ["13/1/2001", "1/13/2001"])
    with pytest.raises(xp.DataError, match="Cannot read '01/02/03'"):
        periods(tmp_path, ["01/02/03"])


@pytest.mark.parametrize(
    "option", [{"decimal": ";"}, {"date_order": "ymd"}, {"encoding": "western"}, {"unit": []}]
)
def test_a_bad_option_is_named(option, tmp_path):
    with pytest.raises(xp.DataError, match=next(iter(option))):
        read(tmp_path, CLEAN, **option)


@given(st.lists(st.from_regex(r"[-+]?\d{0,4}\.?\d{0,4}([eE][-+]?\d\d?)?|nan|inf", fullmatch=True)))
def test_the_quick_look_at_plain_numbers_finds_what_the_patterns_do(words):
    plain = [word for word in words if plain_numbers(pa.array([word])) is not None]
    text = pa.array(["0.5", *plain, "1.234", "1.5e3", "1.e+5", "-123.456", "0.123", "1234.567"])[1:]
    assert plain_spellings(text).tolist() == spellings(text).tolist()
