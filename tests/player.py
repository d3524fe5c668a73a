"""Plays a result's powers on the devices, slot by slot. It shares no code with peerwatt."""

import math

import numpy as np
from oracle import RATES, Oracle

NOISE = 1e-6  # of a device's size


class Player(Oracle):
    """Each `play_…` asserts that the device can follow these powers, and returns its cost."""

    def cost_of(self, result, slack=1e-4):
        """As planned, with export prices no higher than the price. Asserts every limit too."""
        cost, powers = 0.0, {}
        for table in self.document["agent"]:
            reports = result["agents"][table["id"]]["devices"]
            powers[table["id"]] = [np.array(report["power"]) for report in reports]
            for keys, report in zip(table.get("device", [table]), reports, strict=True):
                cost += getattr(self, f"play_{keys['model']}")(
                    keys, np.array(report["power"]), report
                )
        by_agent = {name: sum(each) for name, each in powers.items()}
        total, moved = sum(by_agent.values()), sum(map(np.abs, by_agent.values())).max()
        for over in [*self.overs(by_agent, total), *self.fuses(powers)]:
            assert over.max() <= slack * moved + 1e-9
        return total.max() if self.is_peak else cost + self.bill(total).value

    def play_load(self, keys, power, _):
        assert np.allclose(power, self.series(keys["power"]))
        return 0

    def play_solar(self, keys, power, _):
        available = self.series(keys["available"])
        assert (power <= 0).all() and (-power <= available * (1 + NOISE)).all()
        return 0

    def play_generator(self, keys, power, _):
        assert (power <= 0).all() and -power.min() <= keys["max_power"] * (1 + NOISE)
        cost = keys["cost"]
        return self.hours * (cost.get("quadratic", 0) * power**2 - cost["linear"] * power).sum()

    def play_ev(self, keys, power, _):
        there, least = self.there(keys), keys.get("min_power", 0)
        noise = NOISE * keys["max_power"]
        assert (power >= 0).all() and (power <= keys["max_power"] * there + noise).all()
        assert ((power == 0) | (power >= least * there - noise / 1000)).all()
        gained = self.hours * keys.get("efficiency", 1)
        missing = keys["energy"] - power.sum() * gained
        assert missing >= -least * gained - noise
        if "shortfall_cost" in keys and not self.is_peak:
            return keys["shortfall_cost"] * max(missing, 0)
        assert missing <= noise
        return 0

    def play_battery(self, keys, power, report):
        initial, efficiency = keys.get("initial", keys["capacity"] / 2), keys.get("efficiency", 1)
        both = np.array(report.get("cycling", 0))
        assert not (keys.get("one_way") and both.any())
        up, down = power.clip(0) + both, both - power.clip(max=0)
        most_up, most_down = (keys.get(k, keys.get("max_power")) for k in RATES)
        assert (up / most_up + down / most_down <= self.there(keys) + NOISE).all()
        energy = initial + self.hours * np.cumsum(up * efficiency - down / efficiency)
        noise = (NOISE if keys.get("one_way") else 1e-3) * keys["capacity"]
        assert keys.get("min_energy", 0) - noise <= energy.min()
        assert energy.max() <= keys["capacity"] + noise
        assert energy[-1] >= keys.get("final", initial) - noise
        wear = keys.get("wear_cost", 0) * self.hours * down.sum()
        return wear - keys.get("final_value", 0) * (energy[-1] - initial)

    def play_thermostat(self, keys, power, _):
        duty, temperature = power / keys["power"], keys["initial"]
        assert duty.min() >= 0 and duty.max() <= 1 + NOISE
        assert not keys.get("on_off") or np.abs(duty - duty.round()).max() <= 1e-12
        kept = math.exp(-keys["loss_rate"] * self.hours)
        heat = self.series(keys["heat_rate"]) * duty + self.series(keys.get("gain", 0))
        settles = self.series(keys["outside"]) + heat / keys["loss_rate"]
        for slot, (low, high) in enumerate(zip(*(self.series(keys[k]) for k in ("min", "max")))):  # noqa: B905
            temperature = kept * temperature + (1 - kept) * settles[slot]
            assert low - 1e-5 <= temperature <= high + 1e-5
        return 0

    def play_appliance(self, keys, power, _):
        assert any(np.allclose(power, run, rtol=1e-9, atol=0) for run in self.runs(keys))
        return 0
