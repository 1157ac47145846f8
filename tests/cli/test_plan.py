import pytest

from agent.strategy import one_way
from tests.support import ota, ota_json, write_config

FLAGS = ("--low", 100, "--high", 150, "--prediction", 137.5, "--distrust", 0.5)


def test_json_gives_the_rule():
    rule, plan = one_way(100, 150, 137.5, 0.5), ota_json("plan", *FLAGS, "--at", 134, "--at", 136)
    assert (plan["robustness"], plan["consistency"]) == (rule.robustness, rule.consistency)
    assert plan["sold"] == [[134, rule.sold(134)], [136, rule.sold(136)]]
    assert plan["guarantee"] == pytest.approx(1 / rule.robustness - 0.005 / 3)


def test_the_guarantee_is_said_in_words_and_rounded_down():
    text = ota("plan", *FLAGS).stdout
    assert "you get at least 75.1% of the week's best price, if it stays between 100.00 and 150.00" in text
    assert "137.50" in text and "100.0%" in text


def test_flags_override_the_config():
    write_config('bounds.method = "fixed"; bounds.low = 2; bounds.high = 10; strategy.name = "one-max"')
    assert ota_json("plan", "--high", 8)["robustness"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--low", 5, "--high", 2), "below high"),
        (("--low", 5), "--high"),
        (("--distrust", 2), "distrust"),
        (("--at", "nan"), "--at"),
    ],
)
def test_bad_flags(flags, cause):
    assert cause in ota("plan", *flags, status=2).stderr
