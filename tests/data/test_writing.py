import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from jaxvol.data import printable, read_table, write_csv
from jaxvol.errors import InputError


@given(
    names=st.lists(
        st.text("=+-@'\" \t\n\r,;Zé7", min_size=1, max_size=5), min_size=3, max_size=3, unique=True
    ),
    suffix=st.sampled_from([".csv", ".tsv", ".csv.gz"]),
)
def test_names_and_values_come_back_unchanged(prices, tmp_path, names, suffix):
    table = (prices / 7).set_axis(names, axis=1)
    write_csv(table, tmp_path / f"out{suffix}")
    assert_frame_equal(read_table(tmp_path / f"out{suffix}"), table, check_exact=True)


def test_no_text_is_left_as_a_formula(tmp_path):
    index = pd.MultiIndex.from_tuples([("=1+1", "@x")], names=["+a", "b"])
    table = pd.DataFrame({"-c": [-1.5], "note": pd.Categorical(["=2"])}, index)
    write_csv(table, tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert rows == [["'+a", "b", "'-c", "note"], ["'=1+1", "'@x", "-1.5", "'=2"]]
    assert table["note"].tolist() == ["=2"]


def test_a_failed_write_keeps_the_old_file(prices, tmp_path, monkeypatch):
    def fill_the_disk(self, path, **options):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
    with pytest.raises(InputError, match="No space"):
        write_csv(prices, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_printable():
    assert printable("a\x1b[2J\n\x9b\u202eb") == r"a\x1b[2J\n\x9b\u202eb"
    assert printable("Nestlé 日経") == "Nestlé 日経"


def test_a_large_table_keeps_every_digit(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((600, 100)) * 10.0 ** rng.integers(-12, 12, (600, 100))
    values[::7, 3], values[5] = np.nan, 1.0
    table = pd.DataFrame(values, pd.bdate_range("2020", periods=600, name="date")).add_prefix("a,")
    write_csv(table, tmp_path / "large.csv")
    found = read_table(tmp_path / "large.csv", input="levels")
    assert list(found.columns) == list(table.columns) and found.index.equals(table.index)
    np.testing.assert_array_equal(found, table)


@pytest.mark.parametrize(
    "dates",
    [
        pd.bdate_range("2020", periods=300, name="date"),
        pd.date_range("2020", periods=300, freq="7h", tz="Asia/Tokyo"),
        pd.date_range("2020", periods=300, freq="250ms").delete(0).insert(0, pd.NaT),
    ],
)
def test_a_small_table_is_spelled_as_pandas_spells_it(tmp_path, dates):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((300, 9)) * 10.0 ** rng.integers(-20, 20, (300, 9))
    values[3], values[4] = np.nan, [0.0, -0.0, 1.0, np.inf, -np.inf, 1e-4, 1e16, 0.5, np.nan]
    table = pd.DataFrame(values, dates)
    write_csv(table, tmp_path / "small.csv")
    assert (tmp_path / "small.csv").read_text() == table.to_csv(lineterminator="\n")
