"""Runs in Home Assistant's own environment: it prints the entities, changes a need, and again."""

import asyncio
import json
import sys

from homeassistant import bootstrap, config_entries, core, loader


async def wait(condition):
    async with asyncio.timeout(40):
        while not condition():
            await asyncio.sleep(0.1)


async def main(folder, port):
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await loader.async_get_custom_components(hass)
    await bootstrap.async_load_base_functionality(hass)
    # They count as set up, since the real web server would listen on every interface.
    hass.config.components.update({"http", "file_upload"})
    await hass.async_start()
    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    keys = {"broker": "127.0.0.1", "port": int(port)}
    flow = await hass.config_entries.flow.async_configure(flow["flow_id"], keys)
    assert flow["type"] == "create_entry", flow

    def states():
        return {each.entity_id: each.state for each in hass.states.async_all()}

    await wait(lambda: len(states()) == 6 and not {"unknown", "unavailable"} & {*states().values()})
    print(json.dumps(before := states()))
    for name, value in (("energy_needed", 3), ("hours_until_departure", 2)):
        call = {"entity_id": f"number.bay_1_{name}", "value": value}
        await hass.services.async_call("number", "set_value", call, blocking=True)
    changed = ("sensor.bay_1_setpoint", "number.bay_1_hours_until_departure")
    await wait(lambda: all(abs(float(states()[x]) - float(before[x])) > 1 for x in changed))
    print(json.dumps(states()))
    await hass.async_stop(force=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
