from datetime import date

import pytest

from changen import ChangenError
from changen.series.reading import in_time_order

DAYS = [date(2021, 2, 13), date(2019, 11, 30), date(2020, 4, 1), date(2022, 1, 9)]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "site 7_%Y_%m_%d", "%Y%m%d", "S2A_MSIL2A_%Y%m%dT103021_N0214_20230101"),
        *("%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%d %B %Y", "%b %d, %Y", "%d%b%Y", "%Y-%b-%d"),
        *("MOD09.A%Y%j.h18", "%Y-%m-%d 10.30.21"),
    ],
)
def test_days_are_read(spelling):
    order, dates = in_time_order([day.strftime(spelling) for day in DAYS], "here")
    assert order == [1, 2, 0, 3]
    assert dates == [day.isoformat() for day in sorted(DAYS)]


@pytest.mark.parametrize(
    "spelling", ["global_monthly_%Y_%m_mosaic", "%B %Y", "%m-%Y", "%Y%m", "x%Y"]
)
def test_months_and_years_are_read(spelling):
    order, dates = in_time_order([day.strftime(spelling) for day in DAYS], "here")
    assert (order, dates[0][:4]) == ([1, 2, 0, 3], "2019")


def test_spellings_may_be_mixed_and_times_part_one_day():
    names = ["b 20200105T0900", "3 Feb 2019", "a 2020-01-05T10:00"]
    assert in_time_order(names, "here")[0] == [1, 0, 2]


@pytest.mark.parametrize("prefix", ["", "Frame ", "survey_2020-01-05_no", "tile_2048_"])
def test_without_dates_the_order_is_natural(prefix):
    assert in_time_order([f"{prefix}{number}" for number in (10, 2, 1, 9)], "here") == (
        [2, 1, 3, 0],
        [],
    )


def test_doubtful_names_are_refused():
    with pytest.raises(ChangenError, match="day or the month"):
        in_time_order(["01-02-2020", "02-01-2020", "03-03-2020"], "here")
    with pytest.raises(ChangenError, match="'thumbnail' has no date"):
        in_time_order(["2020-01-02", "2020-01-03", "thumbnail"], "here")
