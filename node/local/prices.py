"""The prices of a run on this machine, if they come from a feed."""

from concurrent.futures import ThreadPoolExecutor

from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.scenario import Scenario


def fetch_prices(scenario: Scenario) -> None:
    """All of the run's agents read the one cache that this fills."""
    site = next(iter(scenario.owners.values()))
    if scenario.public.feeds and isinstance(site, Site):
        from peerwatt.node.devices.fetching import fetch_once

        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread has an event loop already
            scenario.warnings += thread.submit(fetch_once, site).result()
