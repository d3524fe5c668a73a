"""State files of earlier formats, brought up to the present one."""

from typing import Any

import msgspec

from peerwatt.scenarios.models import MODELS


def migrated(state: Any, number: int) -> Any:
    """The checksum does not cover the format's number, so `state` may be of another format."""
    try:
        return _from_format_1(state) if number == 1 else state
    except (AttributeError, LookupError, TypeError, ValueError):
        raise msgspec.DecodeError(f"it says format {number}, but holds something else") from None


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept the devices' states by window, and a plan without what the guard needs."""
    ledger = dict(state["ledger"])
    own, plan, allowances = ledger["own"], ledger.get("plan"), ledger.get("allowances", {})
    if "devices" in own:
        ledger["own"] = {"time": own["window"], "devices": own["devices"], "readings": []}
    if plan:
        ledger |= {"epoch": plan["epoch"] + 1, "plan": plan | _guarded(plan, allowances)}
    return state | {"ledger": ledger}


def _guarded(plan: dict[str, Any], allowances: dict[str, Any]) -> dict[str, Any]:
    reports = plan["details"].get("devices", [])
    devices = [
        {
            "power": each["power"],
            "flexible": each["model"] in MODELS and MODELS[each["model"]].flexible,
        }
        for each in reports
    ]
    if plan.get("interim") and devices:
        # Only the sum was stored, so the first device takes the rest.
        others = [each["power"] for each in devices[1:]]
        devices[0]["power"] = [
            total - sum(rest) for total, *rest in zip(plan["power"], *others, strict=True)
        ]
    # The others' totals were not stored. We take them to fill each limit, and to shed nothing.
    totals = {
        key: {"planned": held["basis"][:-1], "flexible": [0.0] * len(plan["power"])}
        for key, held in allowances.items()
    }
    return {"devices": devices, "totals": totals}
