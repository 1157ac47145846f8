from datetime import datetime
from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from agent.core.money import plain
from agent.core.times import iso, parse_time, to_us


@given(st.integers(parse_time("1900-01-01"), parse_time("2200-01-01")), st.sampled_from([1, 10**3, 10**6]))
def test_times_read_back_and_have_a_fraction_only_where_there_is_one(time_us, unit):
    time_us -= time_us % unit
    assert to_us(datetime.fromisoformat(iso(time_us))) == time_us and ("." in iso(time_us)) == bool(time_us % 10**6)


@given(st.floats(1e-15, 1e20) | st.decimals(0, 10**15, places=12))
def test_amounts_are_exact_and_have_no_exponent(amount):
    assert Decimal(plain(amount)) == Decimal(str(amount)) and plain(amount).replace(".", "").isdigit()
