"""One node on each machine, with the faults that a real network has."""

import random
import time
from contextlib import closing

import numpy as np
import pytest
from fleet import car, depot, until
from kit import bundled_document
from lab import LanFleet

pytestmark = pytest.mark.slow


@pytest.fixture
def lan(tmp_path, lab):
    with closing(LanFleet(tmp_path, lab)) as made:
        yield made


@pytest.mark.parametrize("delay", [0, 20])
def test_machines_started_in_any_order_reach_the_optimum(delay, lan):
    lan.deploy(bundled_document("microgrid"))
    for name in lan.members if delay else ():
        lan.lab.delay(name, delay // 2)  # a link is two cables
    for name in random.Random(delay).sample(lan.members, len(lan.members)):
        lan.start(name)
        time.sleep(0.5)
    lan.reaches_optimum()

    def round_trips():
        trips = [link["round_trip"] for link in lan.status("car")["neighbours"]]
        return None not in trips and trips

    assert min(until(round_trips)) >= 0.9 * 2 * delay / 1000  # the delay was really there


def test_a_name_is_looked_up_again_until_it_is_found_and_ipv6_works(lan):
    for name in ("ann", "bob", "cy"):
        lan.hosts[name] = lan.place(name)
    lan.hosts |= {"bob": ("bob.street.test",), "cy": (lan.lab.addresses6["cy"],)}
    lan.deploy(depot(network={"links": [["ann", "bob"], ["ann", "cy"]], "timeout": 600}))
    lan.lab.drop("ann", "tcp dport 7400")  # so that ann must do the dialling
    lan.start()
    until(lambda: lan.problem("ann", "bob") == "name not found", lambda: lan.status("ann"))
    with lan.names.open("a") as names:
        names.write(f"{lan.lab.addresses['bob']} bob.street.test\n")
    lan.reaches_optimum()


def test_sigterm_ends_a_node_whose_name_server_is_silent(lan):
    lan.hosts["bob"] = ("bob.street.test",)
    lan.deploy(depot(agent=[car("ann", 5), car("bob", 5)]))
    lan.lab.drop("_switch", "udp dport 53")
    lan.start("ann")
    until(lambda: lan.problem("ann", "bob") == "no answer in time", lambda: lan.status("ann"))
    lan.running["ann"].terminate()
    assert lan.running["ann"].wait(5) == 0


def test_a_tenth_of_the_packets_may_be_lost(lan):
    lan.deploy(depot())
    for name in lan.members:
        for end in ("sport", "dport"):
            lan.lab.drop(name, f"tcp {end} 7400 numgen random mod 10 == 0")
    lan.start()
    lan.reaches_optimum()
    assert any([lan.lab.heal(name) for name in lan.members])  # noqa: C419 (heal them all)


def test_the_sides_of_a_partition_keep_the_limit_and_merge_when_it_heals(lan):
    def street(ann, dee):
        cars = [car("ann", 8) | ann, car("bob", 4), car("cy", 5), car("dee", 6) | dee]
        return depot(agent=cars, network={"shape": "ring", "timeout": 2})

    lan.deploy(street({}, {}))
    lan.start()
    lan.reaches_optimum()
    sides = ["ann", "bob"], ["cy", "dee"]
    for ours, theirs in (sides, sides[::-1]):
        far = ", ".join(lan.lab.addresses[name] for name in theirs)
        for name in ours:
            lan.lab.drop(name, f"ip saddr {{ {far} }}")
    # Each side now wants more of the cheap slots.
    for side, name, energy in ((sides[0], "ann", 9), (sides[1], "dee", 7)):
        statuses = lan.settled(side, "degraded", lan.change(name, "/agent", {"energy": energy}))
        assert statuses[name]["members"] == 2
        plans = lan.schedules()
        assert sum(plans[name]["power"]) == pytest.approx(energy)
        assert np.sum([plan["power"] for plan in plans.values()], axis=0).max() < 9.002
    for name in lan.members:
        lan.lab.heal(name)
    lan.reaches_optimum(street({"energy": 9}, {"energy": 7}))
