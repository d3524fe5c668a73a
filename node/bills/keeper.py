"""Files the ledger's account in the book, with each slot's prices and the site's total.

A slot is settled by the next census of all members, which adds up their energy. So all bill by the
same total and prices, and their parts sum to the whole. Until then its price is the one that the
plan expects.
"""

import time
from pathlib import Path

from msgspec.structs import replace

from peerwatt.node.bills.book import Book
from peerwatt.node.bills.statement import SlotRecord, SlotTotal, Usage
from peerwatt.node.control import Control
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy import estimate
from peerwatt.scenarios.energy.account import KEPT_SLOTS, Account, Booked
from peerwatt.scenarios.results.labels import device_labels

UNMODELLED = "load that only the meter sees"


class Keeper:
    def __init__(self, control: Control, folder: Path | None) -> None:
        self.book, self._control, self._site = Book(folder), control, control.site
        self._state = control.node.agent.state
        self._seen: object = None

    async def run(self) -> None:
        agent, changed = self._control.node.agent, self._control.follow()
        while True:
            ledger = agent.ledger
            if (seen := (ledger.shared, ledger.plan, agent.state.settlement)) != self._seen:
                self._seen = seen
                self.file()
            await changed.wait()
            changed.clear()

    def file(self, closing: bool = False) -> None:
        """Bring the book up to now. A fault is shown, and stops nothing else."""
        problems = self._control.problems
        try:
            self._file(self._control.node.agent.current(time.time()), closing)
        except (OSError, InputError) as error:
            cause = error.strerror if isinstance(error, OSError) else "its tariff cannot be read"
            problems.set("bills", "store", f"they cannot be stored: {cause}")
        else:
            problems.set("bills", "store", None)
        while self.book.set_aside:
            problems.incident("bills", "damaged", self.book.set_aside.pop())

    @property
    def today(self) -> str:
        return self._start(int(self._site.time_at(time.time())))[:10]

    def _file(self, ledger: Ledger, closing: bool) -> None:
        (opened, _, slots), now = Account.of(ledger.own), ledger.own["time"]
        if not slots:
            return
        before, prices = self.book.find(self._start(slots[0].slot - 1), opened), {}
        for booked in slots:
            ended, known = booked.slot + 1 <= now, self.book.find(self._start(booked.slot), opened)
            record = known if known and ended else self._priced(ledger, booked.slot, known)
            usage = _usage(ledger, booked, min(now - booked.slot, 1.0))
            witnessed = record.witnessed or not ended
            record = replace(record, usage=usage, account=opened, witnessed=witnessed)
            record = self._after(before, self._settled(record, booked.slot))
            # A running slot is not worth a write, as the ledger holds its energy.
            self.book.put(before := record, save=ended or closing)
            prices[booked.slot] = [float(record.witnessed), record.buy, record.sell, record.network]
        self._state.past_prices = dict(list(prices.items())[-KEPT_SLOTS - 1 :])
        self.book.save(self._start(slots[0].slot - 1)[:10])

    def _priced(self, ledger: Ledger, slot: int, known: SlotRecord | None) -> SlotRecord:
        site = self._site
        tariff, prices, total, near = estimate.expectation(site, ledger, ledger.plan, slot)
        buy, sell, network, expected = (float(x[0]) for x in (*prices, prices.settled(total, near)))
        paid = known.paid_peak if known else tariff.paid_peak
        sizes = self._start(slot), site.public.horizon.minutes, site.public.unit
        return SlotRecord(*sizes, buy, sell, network, expected, tariff.demand_charge, paid)

    def _settled(self, record: SlotRecord, slot: int) -> SlotRecord:
        """With the site's total and prices, unless fewer agents added it up than before."""
        agents, drawn, prices = self._state.settlement
        if slot not in drawn or agents < (record.site.agents if record.site else 0):
            return record
        if slot in prices:
            witnessed, buy, sell, network = prices[slot]
            record = replace(record, buy=buy, sell=sell, network=network, witnessed=witnessed > 0)
        return replace(record, site=SlotTotal(*drawn[slot], agents))

    def _after(self, before: SlotRecord | None, record: SlotRecord) -> SlotRecord:
        """With the month's peak so far. A counter may lower a total, so it is worked out anew."""
        if not (before and before.start[:7] == record.start[:7]):
            return record
        peak = before.site.net if before.site else record.paid_peak
        return replace(
            record, paid_peak=max(peak, before.paid_peak, self._site.public.grid.paid_peak)
        )

    def _start(self, slot: int) -> str:
        start = self._site.horizon(slot).start
        assert start is not None
        return start.isoformat()


def _usage(ledger: Ledger, booked: Booked, passed: float) -> list[Usage]:
    labels = device_labels(ledger.own["devices"])
    usage = [
        Usage(label, power, min(max(measured / passed, 0.0), 1.0) if passed > 0 else 0.0)
        for label, power, measured in zip(labels, booked.energy, booked.measured, strict=True)
    ]
    return usage + [Usage(UNMODELLED, booked.unmodelled, 0.0)] * bool(booked.unmodelled)


def keeper_of(control: Control, folder: Path | None) -> Keeper | None:
    """Only a node that follows the clock has energy to book."""
    return Keeper(control, folder) if control.owner.rolls else None
