"""Log lines on standard error, for people or for machines."""

import json
import logging
from datetime import UTC, datetime


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC)
        level, agent = record.levelname.lower(), getattr(record, "agent", "-")
        message = record.getMessage()
        if record.exc_info:
            message += "\n" + self.formatException(record.exc_info)
        if self._as_json:
            time = moment.isoformat(timespec="milliseconds")
            return json.dumps({"time": time, "level": level, "agent": agent, "message": message})
        return f"{moment.astimezone():%Y-%m-%d %H:%M:%S} {level:7} {agent}: {message}"


def configure(level: int, as_json: bool = False) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler], level=logging.ERROR, force=True)
    logging.getLogger("peerwatt").setLevel(level)
