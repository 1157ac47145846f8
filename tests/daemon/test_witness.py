"""After a start or a step, the system clock needs the exchange as a second witness."""

from email.utils import formatdate

import pytest

from agent.core.times import HOUR, SECOND
from agent.plumbing.clock import SystemClock

BOOT_US = 1000 * HOUR


class Machine:
    """Its system clock is `wrong` seconds ahead of the true time."""

    def __init__(self, wrong=0):
        self.passed_us, self.wrong = 0, wrong
        self.clock = SystemClock(lambda: self.true_us + round(self.wrong * SECOND), lambda: self.passed_us)
        self.clock.expect_witness()

    @property
    def true_us(self):
        return BOOT_US + self.passed_us

    @property
    def error(self):
        """By how many seconds the time that the daemon goes by is ahead."""
        return (self.clock.now_us() - self.true_us) / SECOND

    def wait(self, seconds):
        self.passed_us += round(seconds * SECOND)
        self.clock.now_us()

    def witness(self, ahead=0):
        self.clock.witness(self.true_us + round(ahead * SECOND))

    def step(self, wrong):
        self.wrong = wrong
        self.clock.now_us()


def running():
    machine = Machine()
    machine.witness()
    return machine


@pytest.mark.parametrize("wrong", [0, 5, -5])
def test_one_witness_within_five_seconds_confirms_the_system_clock(wrong):
    machine = Machine(wrong)
    machine.wait(2)
    assert not machine.clock.settled and machine.clock.doubted_us == 2 * SECOND
    machine.witness()
    machine.wait(60)
    clock = machine.clock
    assert clock.settled and clock.witnessed and machine.error == wrong
    assert (clock.doubted_us, clock.corrections, clock.alerts) == (0, 0, [])


@pytest.mark.parametrize(("wrong", "words"), [(7200, "2h ahead of"), (-7200, "2h behind"), (6, "6s ahead of")])
def test_a_clock_that_is_wrong_at_the_start_is_overruled_by_two_readings_a_second_apart(wrong, words):
    machine = Machine(wrong)
    for seconds in (0.999, 0.001):
        machine.witness()
        assert not machine.clock.settled
        machine.wait(seconds)
    machine.witness()
    assert machine.clock.settled and machine.error == 0 and machine.clock.corrections == 1
    machine.wait(60)
    machine.witness()
    (alert,) = machine.clock.alerts
    assert words in alert and machine.error == 0


def test_an_old_frame_that_is_sent_again_and_again_overrules_nothing():
    machine = Machine()
    for _ in range(25):
        machine.clock.witness(BOOT_US - HOUR)
        machine.wait(1)
    assert not machine.clock.settled and machine.error == 0


def test_witnesses_that_disagree_with_each_other_overrule_nothing():
    machine = Machine()
    for ahead in (3600, 7200, 3600):
        machine.witness(ahead)
        machine.wait(2)
    assert not machine.clock.settled and machine.error == 0


def test_without_a_witness_the_system_clock_is_used_after_thirty_seconds_with_an_alert():
    machine = Machine(3600)
    machine.wait(29.999)
    machine.clock.expect_witness()  # asking again does not put the verdict off
    assert not machine.clock.settled and machine.clock.alerts == []
    machine.wait(0.001)
    assert machine.clock.settled and not machine.clock.witnessed and machine.error == 3600
    machine.wait(60)
    (alert,) = machine.clock.alerts
    assert "clock alone" in alert and machine.clock.corrections == 0


def test_the_thirty_seconds_count_from_when_a_witness_can_be_asked():
    now_us = 0
    clock = SystemClock(lambda: BOOT_US + now_us, lambda: now_us)
    now_us = HOUR
    assert clock.now_us() == BOOT_US + HOUR and not clock.settled


def test_a_witness_that_comes_after_the_verdict_still_corrects_the_clock():
    machine = Machine(3600)
    for seconds in (30, 1):
        machine.wait(seconds)
        machine.witness()
    assert machine.error == 0 and machine.clock.witnessed and machine.clock.corrections == 1


@pytest.mark.parametrize("wrong", [3600, -3600])
def test_a_clock_that_is_set_right_during_the_start_counts_as_a_correction(wrong):
    machine = Machine(wrong)
    machine.step(0)
    assert not machine.clock.settled
    machine.witness()
    assert machine.clock.settled and (machine.error, machine.clock.corrections, machine.clock.alerts) == (0, 1, [])


def test_no_timestamp_moves_a_clock_that_has_been_confirmed():
    machine = running()
    for _ in range(10):
        machine.witness(3600)
        machine.wait(1)
    assert machine.error == 0 and machine.clock.alerts == []


@pytest.mark.parametrize(("step", "error"), [(1, 1), (-1, -1), (1.001, 0), (-1.001, 0)])
def test_only_a_change_of_up_to_a_second_is_followed_unasked(step, error):
    machine = running()
    machine.step(step)
    assert machine.error == error and bool(machine.clock.doubted_us) == (error == 0) and machine.clock.settled


@pytest.mark.parametrize("step", [3600, -3600])
def test_a_step_that_the_exchange_denies_is_not_followed_and_is_told_once(step):
    machine = running()
    machine.step(step)
    for _ in range(3):
        machine.witness()
        machine.wait(60)
    assert (machine.error, machine.clock.corrections, len(machine.clock.alerts)) == (0, 0, 1)
    machine.step(0.5)
    assert machine.error == 0.5 and machine.clock.doubted_us == 0  # it has been set right, and is followed again


@pytest.mark.parametrize(("step", "error", "words"), [(3600, 3600, "clock alone"), (-3600, 0, "not followed")])
def test_without_a_witness_a_step_is_followed_after_thirty_seconds_but_never_backwards(step, error, words):
    machine = running()
    machine.step(step)
    machine.wait(29.999)
    assert machine.error == 0
    machine.wait(0.001)
    (alert,) = machine.clock.alerts
    assert machine.error == error and words in alert and machine.clock.corrections == bool(error)


def test_the_date_of_an_http_reply_is_a_witness_to_the_middle_of_its_second():
    machine = Machine(3600)
    for _ in range(2):
        machine.clock.witness_date(formatdate(machine.true_us / SECOND, usegmt=True))
        machine.wait(1)
    assert machine.clock.witnessed and machine.error == 0.5


@pytest.mark.parametrize(
    "header", [None, "", "soon", "Wed, 11 Feb 1970 16:00:00", "Wed, 11 Feb 99999999999999999999 16:00:00 GMT"]
)
def test_a_date_that_cannot_be_read_or_has_no_zone_is_no_witness(header):
    machine = Machine()
    machine.clock.witness_date(header)
    assert not machine.clock.settled
    machine.clock.witness_date("Wed, 11 Feb 1970 16:00:00 GMT")
    assert machine.clock.settled
