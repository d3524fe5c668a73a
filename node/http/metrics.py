"""`/metrics`, read from the node at each scrape."""

import math
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from peerwatt.node.http import payloads
from peerwatt.node.runtime import Node

WATTS = {"kW": 1e3, "MW": 1e6}
STATES = (
    "connecting",
    "running",
    "converged",
    "feasible",
    "infeasible",
    "not-converged",
    "degraded",
)


class _Collector(Collector):
    def __init__(self, node: Node) -> None:
        self._node = node

    def collect(self) -> Iterator[Metric]:
        node, status = self._node, payloads.status(self._node)
        info = GaugeMetricFamily(
            "peerwatt_node_info", "Who this is.", labels=["agent", "algorithm"]
        )
        info.add_metric([node.id, status["algorithm"]], 1)
        yield info
        state = GaugeMetricFamily("peerwatt_state", "1 for the present state.", labels=["state"])
        for name in STATES:
            state.add_metric([name], name == status["state"])
        yield state
        watts = WATTS.get(status["unit"], 0.0)
        for name, value, words in (
            ("epoch", status["epoch"], "The present epoch."),
            ("round", status["round"], "Rounds done in this epoch."),
            ("members", status["members"], "Members that take part in this epoch."),
            ("expected_members", status["expected_members"], "Members that there should be."),
            ("plan_epoch", status["plan_epoch"], "The epoch of the plan being served."),
            ("gap_ratio", status["gap"], "Distance from the optimum at most, relative."),
            ("violation_ratio", status["violation"], "Miss of a shared limit, relative."),
            ("storage_failing", bool(node.storage_problem), "1 while state cannot be stored."),
            ("plan_age_seconds", status["plan_age"], "Since the plan being served was agreed."),
            ("replan_seconds", status["replan_seconds"], "What the last new plan took."),
            ("overload_watts", status["overload"] * watts, "The most that a limit is exceeded by."),
            ("cut_watts", status["cut"] * watts, "Taken off the site's plan to protect a limit."),
            ("best_effort", status["best_effort"], "1 while the plan gives up targets."),
            ("fallback", status["fallback"], "1 while the node keeps to its safe power."),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"peerwatt_{name}", words, value)
        for name, count, words in (
            ("sent_bytes", node.bytes_sent, "Sent to neighbours."),
            ("received_bytes", node.bytes_received, "Received from neighbours."),
            ("refused_connections", node.links.turned_away, "Turned away at the peer port."),
        ):
            yield CounterMetricFamily(f"peerwatt_{name}", words, count)
        up = GaugeMetricFamily("peerwatt_link_up", "1 while connected.", labels=["neighbour"])
        trip = GaugeMetricFamily(
            "peerwatt_link_round_trip_seconds", "Of the last ping.", labels=["neighbour"]
        )
        for link in status["neighbours"]:
            up.add_metric([link["id"]], link["connected"])
            if link["round_trip"] is not None:
                trip.add_metric([link["id"]], link["round_trip"])
        ages = GaugeMetricFamily(
            "peerwatt_meter_age_seconds", "Since its last reading.", labels=["meter"]
        )
        for each in status["meters"]:
            ages.add_metric([each["meter"]], math.inf if each["age"] is None else each["age"])
        yield from (up, trip, ages)


def metrics(node: Node) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(node))
    return generate_latest(registry)
