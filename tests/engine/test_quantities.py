"""Rates and durations as people type them."""

import math
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from stringer_engine.inputs.quantities import packets_per_second, parse_seconds

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)

# Packets a second for one of each unit, at 1,000 bytes a packet.
UNITS = {"": 1, "pps": 1, "kpps": 1e3, "Mpps": 1e6, "k": 1e3, "kbit/s": 0.125, "Mbps": 125, "GB/s": 1e6}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5 Gbit/s", 187_500),
        ("1,5 Gbit/s", 187_500),
        ("200kpps", 200_000),
        ("1e3", 1000),
        ("1,5E+03", 1500),
        ("900 mbit/s", 112_500),
        ("2 MB/s", 2000),
        ("300 packets/s", 300),
        ("0,125", 0.125),
        ("1,200.5", 1200.5),
        ("1.200,5", 1200.5),
        ("1,200,000", 1_200_000),
        ("1'200", 1200),
        ("1\N{NARROW NO-BREAK SPACE}200", 1200),
        (" +12 ", 12),
    ],
)
def test_a_rate_is_read_in_packets_per_second(text, expected):
    assert packets_per_second(text, 1000) == expected


def test_bits_are_converted_by_the_packet_size():
    assert packets_per_second("12 Mbit/s", 1500) == 1000


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("1,200", "'1,200' is ambiguous: write 1200 or 1.2"),
        ("5 MBPS", "could be bits or bytes"),
        ("12,34,56", "not grouped in threes"),
        ("3 furlongs", "unknown unit"),
        ("10²", "unknown unit"),
        (-5, "above 0"),
        ("0", "above 0"),
        ("1e400", "must be from"),
        *((value, "finite") for value in (math.nan, math.inf, "NaN", "inf", ".inf", "")),
        (True, "must be a number"),
    ],
)
def test_a_doubtful_rate_is_refused_with_its_cause(value, cause):
    with pytest.raises(ValueError, match=cause):
        packets_per_second(value, 1000)


@pytest.mark.parametrize("duration", [0.02, "0,02", "20 ms", "20ms", "20000 µs", "0.02 s"])
def test_a_duration_is_read_in_seconds(duration):
    assert parse_seconds(duration) == 0.02


@seeded
@given(
    amount=st.decimals(Decimal("0.01"), 10**5, places=2),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
    gap=st.sampled_from(["", " ", "\N{NO-BREAK SPACE}"]),
    unit=st.sampled_from(sorted(UNITS)),
)
def test_a_rate_means_the_same_in_every_locale(amount, marks, gap, unit):
    digits = f"{amount:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]})
    assert packets_per_second(digits + gap + unit, 1000) == approx(float(amount) * UNITS[unit])


@seeded
@given(st.floats(1e-6, 1e15))
def test_any_number_in_range_survives_being_written_out(number):
    assert packets_per_second(repr(number), 1000) == number


@seeded
@given(st.text("0123456789.,'_ eE+-kMGbBps/", max_size=12) | st.text(max_size=8) | st.floats())
def test_anything_is_either_a_positive_finite_rate_or_a_value_error(value):
    try:
        rate = packets_per_second(value, 1000)
    except ValueError as error:
        assert "must" in str(error) or repr(value)[:20] in str(error)
    else:
        assert 0 < rate < math.inf
