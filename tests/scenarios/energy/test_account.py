"""What a live agent books of its devices' energy."""

import numpy as np
import pytest
from kit import car

from peerwatt.scenarios.energy import account, readings
from peerwatt.scenarios.horizon import Horizon


def horizon(window):
    return Horizon(4, 0.5, first=window, rolling=True)


class Car:
    """Told to draw 4 kW, in slots of half an hour."""

    def __init__(self):
        self.own = {"time": 0.0, "devices": [car(50, 11)], "readings": []}

    def at(self, time, **measured):
        self.own = readings.carried(self.own, horizon, lambda *_: np.array([4.0]), 0.0, time)
        if measured:
            found = readings.Measurement(**measured)
            self.own = readings.taken(self.own, horizon(int(time)), 0, found, 4.0)

    @property
    def booked(self):
        return np.array(
            [(x.energy[0] * 0.5, x.measured[0]) for x in account.Account.of(self.own).slots]
        ).T


def test_a_counter_replaces_the_plan_in_each_slot_that_it_covers():
    van = Car()
    van.at(0.5, delivered=10)
    van.at(2.25, delivered=11.75)
    van.at(3)
    energy, measured = van.booked
    assert energy == pytest.approx([1 + 0.5, 1, 0.25 + 1.5])
    assert measured == pytest.approx([0.5, 1, 0.25])


def test_a_counter_corrects_the_need_too_unless_that_is_newer():
    van = Car()
    van.at(0.5, delivered=10)
    van.at(1.5, delivered=11)
    assert van.own["devices"][0]["energy"] == pytest.approx(50 - 1 - 1)
    van.own = readings.noted(van.own, 0, received=None)
    van.at(2.5, delivered=12)
    assert van.own["devices"][0]["energy"] == pytest.approx(48 - 2)
    assert van.booked[0] == pytest.approx([1 + 0.5, 1, 0.5])


@pytest.mark.parametrize("second", [3, 9000])
def test_a_counter_that_was_reset_or_misread_changes_nothing(second):
    van = Car()
    van.at(0.25, delivered=10)
    van.at(1, delivered=second)
    assert van.booked.ravel() == pytest.approx([2, 0])


def test_a_counter_that_comes_hours_late_still_makes_the_total_right():
    van, filed = Car(), {}
    van.at(0.5, delivered=10)
    for time in np.arange(1, 20.5, 0.5).tolist():
        van.at(time, **{"delivered": 13} if time == 20 else {})
        filed |= {x.slot: x.energy[0] * 0.5 for x in account.Account.of(van.own).slots}
    assert sum(filed.values()) == pytest.approx(1 + 3)


def test_a_power_counts_while_it_is_fresh():
    van = Car()
    van.at(0, power=10)
    van.at(1)
    assert van.booked.ravel() == pytest.approx([(10 + 29 * 4) / 60, 1 / 30])


def test_old_slots_go_but_not_those_of_an_outage():
    van = Car()
    van.at(30.5)
    van.at(30.6)
    assert van.booked.shape[1] == 31
    van.at(31.1)
    assert van.booked.shape[1] == account.KEPT_SLOTS + 2
