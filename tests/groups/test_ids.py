"""The order of ids, and the same id in two types."""

import datetime
from decimal import Decimal

import pandas as pd
import pytest

import mihs_dask as mihs


def summary_of(*ids, **options):
    table = pd.DataFrame({"id": pd.Series(ids), "u": 1.0, "y": 2.0, "kind": "a"})
    return mihs.summarize(table, "y", by="id", categorical=["kind"], **options)


@pytest.mark.parametrize(
    "ids", [("jan", "feb"), ("9", "10"), ("-1", "-2"), ("31.01.24", "01.02.24"), ("9.5", "10")]
)
def test_text_without_an_order_has_no_windows(ids):
    with pytest.raises(mihs.InputError, match="known order"):
        summary_of(*ids).rolling(2)


@pytest.mark.parametrize("ids", [("2024-01-31", "2024-02-01"), ("w09", "w10"), ("09:30", "10:00")])
def test_text_in_one_pattern_has_windows(ids):
    assert list(summary_of(*ids).rolling(2).groups) == [ids[1]]


def test_a_time_as_text_is_the_same_group_or_is_refused():
    day, tokyo = datetime.date(2024, 1, 1), pd.Timestamp("2024-01-01", tz="Asia/Tokyo")
    for first, again in ((day, "2024-01-01 00:00:00"), (tokyo, "2024-01-01 00:00:00+09:00")):
        assert summary_of(first).update(summary_of(again)).n_rows == 1
    with pytest.raises(mihs.InputError, match="one type"):
        summary_of(tokyo).update(summary_of("2024-01-01"))


def test_a_decimal_is_the_nearest_float():
    assert list(summary_of(Decimal("0.3")).groups) == [0.3]


def test_drop_first_does_not_depend_on_the_order_of_a_merge():
    kept, plain = summary_of(1, drop_first=False), summary_of(1)
    for total in (kept + plain, plain + kept):
        assert total.solve(intercept=True).feature_names == ("u", "kind[a]")
    with pytest.raises(mihs.InputError, match="drop_first"):
        kept + summary_of(1, drop_first=True)
