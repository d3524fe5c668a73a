"""A headless Chromium, and real nodes for it to look at. Every wait is long, as CI may be busy."""

import os
import queue
import subprocess
import threading
from contextlib import contextmanager, suppress

import needs
import psutil
import pytest
from kit import COMMAND

PATIENCE = 120  # seconds
PHONE = {"width": 360, "height": 700}
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    from playwright.sync_api import expect, sync_playwright

    path = needs.program("chromium")
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


def open_page(browser, url, **options):
    """The page, with its console's errors in `.errors` and what it asked for in `.asked`."""
    page = browser.new_context(**options).new_page()
    page.set_default_timeout(PATIENCE * 1000)
    page.errors, page.asked = [], []
    page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
    page.on("pageerror", lambda error: page.errors.append(error.stack))
    page.on("request", lambda request: page.asked.append(request.url))
    page.goto(url)
    return page


def panel(page, title):
    return page.locator(f'section[data-title="{title}"]')


def card(page, question):
    return page.locator(".card", has=page.locator("h2", has_text=question)).locator(".value")


def traces(page, title):
    """The values that a panel's first chart draws, by name."""
    plot = panel(page, title).locator(".js-plotly-plot").first
    return plot.evaluate("plot => Object.fromEntries(plot.data.map(t => [t.name, t.y]))")


def shows_no_markup(page):
    return page.evaluate("!window.injected && !document.querySelector('main img, main b')")


def fits_its_width(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def all_tables_fit(page):
    return page.locator(".table").evaluate_all(
        "all => all.every(t => t.scrollWidth <= t.clientWidth)"
    )


class Running:
    """A peerwatt command in the background, ended with all its workers when the block ends."""

    def __init__(self, *arguments):
        self.process = psutil.Popen(
            [*COMMAND, *map(str, arguments)],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"NO_COLOR": "1"},
        )
        self.said, self._lines = [], queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(psutil.NoSuchProcess):
            for process in [*self.process.children(), self.process]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self.process.wait()

    def _read(self):
        with self.process.stderr as lines:
            for line in lines:
                self._lines.put(line.rstrip())
        self._lines.put(None)

    def after(self, start):
        """The rest of the first line of standard error that starts so."""
        while not (found := [line for line in self.said if line.startswith(start)]):
            line = self._lines.get(timeout=PATIENCE)
            if line is None:
                pytest.fail(f"it ended before saying {start!r}: {self.said}")
            self.said.append(line)
        return found[0].removeprefix(start).strip()

    def worker_of(self, name):
        port = int(self.after(f"{name} ").rpartition(":")[2])
        return next(
            child
            for child in self.process.children()
            if any(each.laddr.port == port for each in child.net_connections())
        )
