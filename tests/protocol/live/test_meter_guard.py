"""A meter, load that nobody models, and cars that follow late, on a simulated clock."""

import random
from itertools import pairwise

import pytest
from kit import car, read_meter
from simulated_site import CARS, Site

from peerwatt.scenarios.energy import metered

TIMEOUT = 15
SLACK = 0.02  # kW


class Metered(Site):
    """The house hears the meter once a second. Each car draws what it was told some seconds ago."""

    def __init__(self, lags=(0, 0, 0), noise=0.0, seed=0, cars=(), **grid):
        more = {name: car(20, 11, depart=4, shortfall_cost=1) | dict(cars) for name in CARS}
        super().__init__(more, meter="house", **grid)
        self.lags, self.noise, self.rng = lags, noise, random.Random(seed)
        self.told, self.drawn = [[0, 0, 0]] * 10, []
        self.run(12, 0)

    def run(self, seconds, hidden):
        """Returns what the cars were told in all, after each second."""
        for _ in range(seconds):
            drawn = 2 + hidden + sum(self.told[-1 - lag][k] for k, lag in enumerate(self.lags))
            self.drawn.append(drawn)
            reading = drawn + self.rng.uniform(-self.noise, self.noise)
            read_meter(self.simulator, "house", {"power": reading})
            self.wait(1)
            self.told.append([self.setpoint(name) for name in CARS])
        return [sum(each) for each in self.told[-seconds:]]


def turns(told):
    """How often it changes direction."""
    steps = [after > before for before, after in pairwise(told) if abs(after - before) > SLACK]
    return sum(one != other for one, other in pairwise(steps))


def test_a_jump_is_shed_at_once_planned_around_and_given_back():
    site = Metered()
    assert site.setpoint(*CARS) == pytest.approx(18, abs=SLACK)
    read_meter(site.simulator, "house", {"power": 28})
    site.wait(0.05)
    assert site.setpoint(*CARS) == pytest.approx(10, abs=SLACK)
    site.told.append([site.setpoint(name) for name in CARS])
    assert site.run(60, 8) == pytest.approx([10] * 60, abs=SLACK)
    plans = [site.simulator.stored[name].plan.power for name in CARS]
    assert max(map(sum, zip(*plans, strict=True))) <= 10 + SLACK, "every slot leaves it free"
    told = site.run(40, 0)
    assert told[TIMEOUT - 1] < 10.1 and told[-1] == pytest.approx(18, abs=SLACK)


@pytest.mark.parametrize("cars", [{}, {"min_power": 4.14}], ids=["smooth", "switched"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_noise_and_late_cars_cause_no_oscillation(seed, cars):
    rng = random.Random(seed)
    site = Metered([rng.randint(1, 8) for _ in CARS], 0.3, seed, cars)
    site.run(30, 0)
    told = site.run(240, 6)
    assert max(site.drawn[-220:]) <= 20 + SLACK
    assert 11.2 <= told[-1] <= 12, "the room is used, less the noise"
    assert turns(told[60:]) == 0 and turns(told) <= 3
    assert cars or min(told) >= 11.2, "a cut is not counted twice"
    told = site.run(330, 0)
    # A new plan may move power between cars. A late one then looks like load, for a while.
    assert min(told[60:]) >= 16.5 and turns(told) <= 3
    assert told[-1] >= 17.2 and turns(told[210:]) == 0


def test_a_load_that_comes_and_goes_is_waited_for():
    site = Metered()
    for _ in range(8):
        site.run(10, 8)
        site.run(35, 0)
    assert sum(drawn > 20.1 for drawn in site.drawn) <= 3


def test_a_stale_meter_ends_in_safe_power_and_a_fresh_one_ends_that():
    site = Metered(cars={"safe_power": 1.5})
    site.wait(TIMEOUT - 2)
    assert site.setpoint(*CARS) == pytest.approx(18, abs=SLACK)
    site.wait(4)
    assert [site.setpoint(name) for name in CARS] == pytest.approx([1.5] * 3)
    assert site.simulator.agents["a"].state.stale_meters == ["grid"]
    site.told.append([1.5] * 3)
    assert site.run(3, 5) == pytest.approx([13] * 3, abs=SLACK), "it comes back into the room left"


@pytest.mark.parametrize("fault", ["crash", "partition"])
def test_those_who_lose_the_meters_node_fall_to_safe_power(fault):
    site = Metered(cars={"safe_power": 1})
    if fault == "crash":
        site.simulator.crash("house")
        site.wait(TIMEOUT + 2)
    else:
        site.simulator.partition(frozenset("a"))
        site.run(TIMEOUT + 2, 0)
        assert site.setpoint("b", "c") > 2.1
    assert site.setpoint("a") <= 1 + 1e-9


def test_an_excess_that_opens_no_epoch_is_shed_for_a_dead_member_too():
    site = Metered()
    theirs, epoch = site.setpoint("c"), site.epoch()
    site.simulator.crash("c")
    read_meter(site.simulator, "house", {"power": 20.5})
    site.wait(2)
    assert site.epoch() == epoch
    assert site.setpoint("a", "b", "house") + theirs + 0.5 <= 20 + SLACK


def test_a_load_that_grew_behind_a_partition_is_shed_by_a_second_cut():
    site = Metered()
    site.simulator.partition(frozenset("ab"))
    site.run(TIMEOUT + 2, 0)
    site.run(5, 15)
    assert site.drawn[-1] <= 20 + SLACK, "it draws what is reserved for those who fell back"
    site.simulator.partition(frozenset())
    site.run(25, 15)
    assert site.simulator.agents["a"].progress.members == 4
    assert max(site.drawn[-25:]) > 21 and max(site.drawn[-11:]) <= 20 + SLACK


def test_a_circuits_meter_binds_its_members_alone():
    garage = {"name": "garage", "limit": 8, "members": ["a", "b"], "meter": "a"}
    site = Site({name: car(20, 11, shortfall_cost=1) for name in CARS}, circuit=[garage])
    assert site.setpoint("a", "b") == 0 < site.setpoint("c"), "no reading has come yet"
    for _ in range(5):
        reading = {"circuit": "garage", "power": 3 + site.setpoint("a", "b")}
        read_meter(site.simulator, "a", reading)
        site.wait(1)
        assert site.setpoint("a", "b") <= 5 + SLACK
    assert site.setpoint("a", "b") == pytest.approx(5, abs=SLACK)
    assert site.setpoint("c") == pytest.approx(11, abs=SLACK)


def test_a_current_on_one_phase_cuts_the_cars_on_that_phase():
    cars = {name: car(20, 3.68, phases=[k], shortfall_cost=1) for k, name in enumerate(CARS, 1)}
    site = Site(cars, fuse=20, meter="house")

    def amps(hidden):
        powers = [site.setpoint(name) + 2 / 3 for name in CARS]
        currents = [power / 0.23 + more for power, more in zip(powers, hidden, strict=True)]
        read_meter(site.simulator, "house", {"currents": currents})
        site.wait(0.5)
        return [site.setpoint(name) / 0.23 for name in CARS]

    assert amps([0, 0, 0]) == pytest.approx([16, 16, 16], abs=0.05)
    for _ in range(10):
        assert amps([0, 10, 0]) == pytest.approx([16, 10 - 2 / 0.69, 16], abs=0.05)


def test_cars_that_take_less_than_they_may_open_no_epoch():
    site = Metered(export_limit=5)
    before = site.epoch()
    site.run(60, -3)
    assert site.epoch() == before


@pytest.mark.parametrize(
    ("true", "taken"),
    [([-12, 24, -12], [12, 24, 12]), ([-20, -20, 5], [-20, -20, 5]), ([-9, -9, -9], [-9, -9, -9])],
)
def test_a_current_without_a_sign_is_an_export_only_beyond_doubt(true, taken):
    house = Site(fuse=25, meter="house").simulator.agents["house"]
    body = {"power": 0.23 * sum(true), "currents": [abs(each) for each in true]}
    _, by_phase = metered.read_meter(house.owner, house.ledger, body)
    assert [by_phase[k] / 0.23 for k in (1, 2, 3)] == pytest.approx(taken)
