"""One slot's record, and what it comes to."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Literal, NamedTuple

import msgspec
import numpy as np

from peerwatt.scenarios.energy.billing import BALANCED, SlotPrices, demand_parts
from peerwatt.scenarios.files.spreadsheet import csv_text
from peerwatt.scenarios.schema import NonNegative

ALL_MEASURED = 0.99  # of a slot
DIGITS = 6  # enough for the parts of a month to sum to the whole within a cent


class Usage(msgspec.Struct, frozen=True):
    device: str
    power: float  # the mean over the whole slot
    measured: Annotated[float, msgspec.Meta(ge=0, le=1)]  # as a part of the time so far


class SlotTotal(msgspec.Struct, frozen=True):
    """The mean power of all agents together."""

    net: float
    moved: NonNegative  # the sum of the devices' absolute values
    agents: int


class SlotRecord(msgspec.Struct, frozen=True):
    start: str  # on the site's clock
    minutes: Annotated[float, msgspec.Meta(gt=0)]
    unit: Literal["kW", "MW"]
    buy: float
    sell: float
    network: float
    expected: float  # the price that the plan led us to expect
    demand_charge: float
    paid_peak: NonNegative  # before this slot
    account: float = 0.0  # when that was opened; after a change of devices, a slot has two
    witnessed: bool = False  # whether the prices are those of a member that ran in this slot
    usage: list[Usage] = []
    site: SlotTotal | None = None  # once all members have added up the slot


class Charge(NamedTuple):
    """One device in one slot."""

    record: SlotRecord
    usage: Usage
    energy: float
    price: float
    demand: float
    bill: float


def charges(records: Iterable[SlotRecord]) -> Iterator[Charge]:
    for record in records:
        own, hours = np.array([each.power for each in record.usage]), record.minutes / 60
        price, bill, demand = record.expected, record.expected * own * hours, 0 * own
        if site := record.site:
            prices = SlotPrices(*np.array([[record.buy], [record.sell], [record.network]]))
            total, near = np.array([site.net]), BALANCED * site.moved
            price = float(prices.settled(total, near)[0])
            demand = demand_parts(own, total, record.demand_charge, record.paid_peak, near)
            bill = prices.parts(own, total, np.array([site.moved]), near) * hours + demand
        for usage, part, whole in zip(record.usage, demand.tolist(), bill.tolist(), strict=True):
            yield Charge(record, usage, usage.power * hours, price, part, whole)


def as_csv(agent: str, records: list[SlotRecord]) -> str:
    energy = f"{records[0].unit}h"
    header = ["start", "minutes", "agent", "device", f"energy {energy}", "measured"]
    header += [f"price per {energy}", "bill", "of which demand charge", "settled"]
    rows = (
        [each.record.start, f"{each.record.minutes:g}", agent, each.usage.device]
        + [_rounded(each.energy), _how_measured(each.usage.measured)]
        + [_rounded(value) for value in (each.price, each.bill, each.demand)]
        + ["yes" if each.record.site else "no"]
        for each in charges(records)
    )
    return csv_text(header, rows)


def summed(records: list[SlotRecord]) -> dict[str, float | str]:
    every = list(charges(records))
    moved = sum(abs(each.energy) for each in every)
    measured = sum(abs(each.energy) * each.usage.measured for each in every)
    return {
        "energy": sum(each.energy for each in every),
        "bill": sum(each.bill for each in every),
        "measured": _how_measured(measured / moved if moved else 0.0),
    }


def _how_measured(part: float) -> str:
    return "yes" if part >= ALL_MEASURED else "partly" if part > 0 else "no"


def _rounded(value: float) -> float:
    return round(value, DIGITS) + 0.0  # never -0.0
