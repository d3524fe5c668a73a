"""Building an agent's model for an epoch, so that one bad model does not stop the others."""

import logging
from typing import NamedTuple

from msgspec.structs import replace

from peerwatt.protocol.errors import InfeasibleError, PeerwattError
from peerwatt.protocol.live.owner import Owner
from peerwatt.protocol.problem import Task
from peerwatt.protocol.state.ledger import Ledger

log = logging.getLogger("peerwatt")


class Built(NamedTuple):
    ledger: Ledger  # what `task` was built from
    task: Task
    impossible: Exception | None = None  # its targets are out of reach, and `task` gives them up
    failure: Exception | None = None  # it has no model, and `task` only relays


def build(owner: Owner, ledger: Ledger, lenient: bool, failure: Exception | None) -> Built:
    """Unless `lenient`, any error is raised. `failure` is one that the model has had already."""
    if failure is None:
        try:
            try:
                return Built(ledger, owner.build(ledger))
            except InfeasibleError as error:
                if not lenient:
                    raise
                return Built(ledger, owner.build(ledger, worth=0.0), impossible=error)
        except Exception as error:  # a user's own model may raise anything
            if not lenient:
                raise
            if not isinstance(error, PeerwattError):
                log.error("unexpected error", exc_info=error)
            failure = error
    relay = replace(ledger, leaving=True)
    return Built(relay, owner.build(relay), failure=failure)
