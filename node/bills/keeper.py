"""Files the ledger's account in the book, with each slot's prices and the site's total.

A slot is settled by the next census of all members, which adds up their energy. So all bill by the
same total, and their parts sum to the whole. Until then its price is the one that the plan expects.
"""

import time
from pathlib import Path

from msgspec.structs import replace

from peerwatt.node.bills.book import Book
from peerwatt.node.bills.statement import SiteTotal, SlotRecord, Usage
from peerwatt.node.control import Control
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy import account, estimate
from peerwatt.scenarios.energy.account import Booked
from peerwatt.scenarios.results.labels import device_labels

UNMODELLED = "load that only the meter sees"


class Keeper:
    def __init__(self, control: Control, folder: Path | None) -> None:
        self.book, self._control, self._site = Book(folder), control, control.site
        self._seen: object = None

    async def run(self) -> None:
        agent, changed = self._control.node.agent, self._control.follow()
        while True:
            ledger = agent.ledger
            if (seen := (ledger.shared, ledger.plan, agent.state.site_drawn)) != self._seen:
                self._seen = seen
                self.file()
            await changed.wait()
            changed.clear()

    def file(self) -> None:
        """Bring the book up to now. A fault is shown, and stops nothing else."""
        problems = self._control.problems
        try:
            self._file(self._control.node.agent.current(time.time()))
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

    def _file(self, ledger: Ledger) -> None:
        slots, now = account.booked(ledger.own), ledger.own["time"]
        if not slots:
            return
        before = self.book.find(self._start(slots[0].slot - 1))
        for booked in slots:
            ended, known = booked.slot + 1 <= now, self.book.find(self._start(booked.slot))
            record = known if known and ended else self._priced(ledger, booked.slot, known)
            record = self._settled(record, booked, ledger, min(now - booked.slot, 1.0))
            if before and before.start[:7] == record.start[:7]:
                highest = before.site.net if before.site else 0.0
                record = replace(record, paid_peak=max(record.paid_peak, before.paid_peak, highest))
            self.book.put(before := record, ended)
        self.book.save(self._start(slots[0].slot - 1)[:10])

    def _priced(self, ledger: Ledger, slot: int, known: SlotRecord | None) -> SlotRecord:
        site = self._site
        tariff, prices, total, near = estimate.expectation(site, ledger, ledger.plan, slot)
        buy, sell, network, expected = (float(x[0]) for x in (*prices, prices.settled(total, near)))
        paid = known.paid_peak if known else tariff.paid_peak
        sizes = self._start(slot), site.public.horizon.minutes, site.public.unit
        return SlotRecord(*sizes, buy, sell, network, expected, tariff.demand_charge, paid)

    def _settled(
        self, record: SlotRecord, booked: Booked, ledger: Ledger, passed: float
    ) -> SlotRecord:
        """With our usage, and the site's total unless fewer agents added it up than before."""
        labels = device_labels(ledger.own["devices"])
        usage = [
            Usage(label, power, min(measured / passed, 1.0) if passed > 0 else 0.0)
            for label, power, measured in zip(labels, booked.energy, booked.measured, strict=True)
        ]
        usage += [Usage(UNMODELLED, booked.unmodelled, 0.0)] * bool(booked.unmodelled)
        agents, drawn = self._control.node.agent.state.site_drawn
        if booked.slot in drawn and agents >= (record.site.agents if record.site else 0):
            record = replace(record, site=SiteTotal(*drawn[booked.slot], agents))
        return replace(record, usage=usage)

    def _start(self, slot: int) -> str:
        start = self._site.horizon(slot).start
        assert start is not None
        return start.isoformat()


def keeper_of(control: Control, folder: Path | None) -> Keeper | None:
    """Only a node that follows the clock has energy to book."""
    return Keeper(control, folder) if control.owner.rolls else None
