import numpy as np
import pytest

from sktensor_fusion.tensors._order import is_out_of_order


def as_labels(text):
    return np.array(text.split(), object)


@pytest.mark.parametrize(
    "text",
    [
        "day10 day2 day1 day14",
        "day1 day10 day2",
        "baseline day10 day2 day14",
        "baseline week10 week2",
        "day0 day3 day7 day-1 day-7",
        "Apr Feb Jan Jun Mar May",
        "Feb Jan Mar",
        "Dec Jan Nov",
        "Fri Mon Thu Tue Wed",
        "Jan Mar Feb Apr",
        "Apr-24 Feb-24 Jan-24 Mar-24",
        "1d 1h 2h 30min",
        "10:00 1:00 25:00",
        "1/15/2024 3/15/2024 2/15/2024",
        "p1_t1 p1_t10 p1_t2 p2_t1",
    ],
)
def test_text_that_is_out_of_order(text):
    assert is_out_of_order(as_labels(text))


@pytest.mark.parametrize(
    "text",
    [
        "pre during post",
        "Cu Fe NO2 NO3 PM2.5 PM10 Zn",
        "day14 day10 day2",
        "day1 day1 day2 day2",
        "D-14 D-7 D0 D7 D14",
        "D-14 D-7 D-1",
        "D-14 D-7 D0 EOT",
        "s-1 s-2 s-10",
        "15min 1h 2h",
        "15min 30min 1h 2h 4h",
        "1:00 10:00 25:00",
        "22:00 23:00 0:00 1:00",
        "Jan-24 Feb-24 Mar-24 Apr-24 May-24",
        "Nov-23 Dec-23 Jan-24",
        "Jan-15 Feb-01 Mar-10",
        "Nov Dec Jan Feb",
        "Sun Mon Tue",
        "Q3_2023 Q4_2023 Q1_2024",
        "1.8 1.9 1.10 1.11",
        "0,125h 0,25h 0,5h",
        "1/31/65 1/31/70 1/31/75",
        "A1 A2 A3 B1 B2 B3",
    ],
)
def test_text_that_is_in_order_or_has_none(text):
    assert not is_out_of_order(as_labels(text))
