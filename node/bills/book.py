"""The slots' records, in one file for each day."""

import re
import time
from pathlib import Path

import msgspec

from peerwatt.node.bills.statement import SlotRecord
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.atomic import write_atomically
from peerwatt.scenarios.files.checking import check_format, check_numbers, within

FORMAT = 1
DAY = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"


class _DayFile(msgspec.Struct):
    format: int
    slots: list[SlotRecord]


class Book:
    def __init__(self, folder: Path | None) -> None:
        """Without a folder, it keeps the days in memory."""
        self._folder = folder
        self._open: dict[str, dict[tuple[str, float], SlotRecord]] = {}  # by day, start and account
        self._unsaved: set[str] = set()
        self.set_aside: list[str] = []  # why, for each file that could not be read

    @property
    def days(self) -> list[str]:
        filed = [path.stem for path in self._folder.glob("*.json")] if self._folder else []
        return sorted({*self._open, *(day for day in filed if re.fullmatch(DAY, day))})

    def records(self, day: str) -> list[SlotRecord]:
        return list(self._open[day].values()) if day in self._open else self._read(day)

    def find(self, start: str, account: float) -> SlotRecord | None:
        return self._opened(start[:10]).get((start, account))

    def put(self, record: SlotRecord, save: bool) -> None:
        if record != self.find(record.start, record.account):
            self._open[record.start[:10]][record.start, record.account] = record
            self._unsaved |= {record.start[:10]} if save else set()

    def save(self, still_open: str) -> None:
        """Then it closes the days before `still_open`. Raises OSError."""
        if not self._folder:
            return
        for day in sorted(self._unsaved):
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            data = msgspec.json.encode(_DayFile(FORMAT, self.records(day))) + b"\n"
            write_atomically(self._folder / f"{day}.json", data, 0o600)
            self._unsaved.remove(day)
        self._open = {day: each for day, each in self._open.items() if day >= still_open}

    def _opened(self, day: str) -> dict[tuple[str, float], SlotRecord]:
        if day not in self._open:
            try:
                records = self._read(day)
            except InputError as error:  # writing over it would lose what it holds
                assert self._folder is not None
                kept = self._folder / f"{day}.json.{int(time.time())}.old"
                (self._folder / f"{day}.json").rename(kept)
                self.set_aside.append(f"{error}; it is kept as {kept.name}")
                records = []
            self._open[day] = {(each.start, each.account): each for each in records}
        return self._open[day]

    def _read(self, day: str) -> list[SlotRecord]:
        if not self._folder:
            return []
        with within(f"the bills' file {day}.json"):
            try:
                data = (self._folder / f"{day}.json").read_bytes()
                check_format(document := msgspec.json.decode(data), FORMAT)
                check_numbers(document)
                return msgspec.convert(document, _DayFile).slots
            except (FileNotFoundError, NotADirectoryError):
                return []
            except OSError as error:
                raise InputError(f"cannot be read: {error.strerror}") from None
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
                raise InputError(f"damaged ({error})") from None
