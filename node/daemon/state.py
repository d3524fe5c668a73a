"""`state.json`: the ledger, kept across restarts."""

import hashlib
import logging
import shutil
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from peerwatt.node.config import NodeConfig
from peerwatt.node.daemon.migration import migrated
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy.changes import over_new_config
from peerwatt.scenarios.files.atomic import write_atomically
from peerwatt.scenarios.files.checking import check_format, within

FORMAT = 2

log = logging.getLogger("peerwatt")


class _Envelope(msgspec.Struct):
    format: int
    sha256: str
    state: msgspec.Raw


class _State(msgspec.Struct):
    id: str
    frame: str  # the unit, horizon and circuits; a plan is valid only under the same ones
    configured: list[dict[str, Any]]  # the devices as the config had them
    ledger: Ledger


class StateFile:
    def __init__(self, path: Path, config: NodeConfig) -> None:
        self.path, self._id = path, config.agent.id
        self._devices = msgspec.to_builtins(config.agent.device)
        frame = (config.unit, config.horizon, sorted(each.name for each in config.circuit))
        self._frame = msgspec.json.encode(frame).decode()

    def save(self, ledger: Ledger) -> None:
        state = msgspec.json.encode(
            _State(self._id, self._frame, self._devices, ledger), enc_hook=_plain
        )
        envelope = _Envelope(FORMAT, hashlib.sha256(state).hexdigest(), msgspec.Raw(state))
        write_atomically(self.path, msgspec.json.encode(envelope) + b"\n", 0o600)

    def load(self, fresh: Ledger) -> Ledger:
        """The stored ledger, brought in line with the config; `fresh` if there is none."""
        state = self._read()
        if state is None:
            return fresh
        ledger = state.ledger
        if state.frame != self._frame:
            self._set_aside("the unit, horizon or circuits have changed, so it starts afresh")
            roster = {k: v for k, v in ledger.shared.items() if k.startswith(shared.LEFT)}
            kept = {"leaving": ledger.leaving, "epoch": ledger.epoch}
            return replace(fresh, shared=fresh.shared | roster, **kept)
        if state.configured != self._devices and "devices" in ledger.own:
            devices = over_new_config(
                ledger.own["devices"], state.configured, self._devices, fresh.own["devices"]
            )
            if devices is None:
                self._set_aside("the config has other devices, so changes to the old ones lapse")
            ledger = replace(
                ledger, own=fresh.own if devices is None else ledger.own | {"devices": devices}
            )
        return ledger

    def _read(self) -> _State | None:
        with within(self.path):
            try:
                data = self.path.read_bytes()
                check_format(msgspec.json.decode(data), FORMAT)
                envelope = msgspec.json.decode(data, type=_Envelope)
                if hashlib.sha256(envelope.state).hexdigest() != envelope.sha256:
                    raise msgspec.DecodeError("its checksum does not match")
                fields = msgspec.json.decode(envelope.state)
                state = msgspec.convert(migrated(fields, envelope.format), _State)
            except FileNotFoundError:
                return None
            except OSError as error:
                raise InputError(f"cannot be read: {error.strerror}") from None
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
                raise InputError(
                    f"damaged ({error}). Restore it, or move it away to start without the changes "
                    "and the plan that it held"
                ) from None
            if state.id != self._id:
                raise InputError(f"it belongs to agent {state.id}, not {self._id}")
        return state

    def _set_aside(self, why: str) -> None:
        stamp = hashlib.sha256(self.path.read_bytes()).hexdigest()[:8]
        copy = shutil.copy(self.path, self.path.with_name(f"{self.path.name}.{stamp}.old"))
        log.warning("%s; the old state is kept as %s", why, copy, extra={"agent": self._id})


def _plain(value: Any) -> Any:
    """A model may leave a NumPy number or array in its report."""
    return value.tolist()
