"""Chromium, for the tests of pages."""

import json
import os
import shutil
from contextlib import contextmanager

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1320,1000"
)
_NO_HOSTS = "--host-resolver-rules=MAP * ~NOTFOUND"


@contextmanager
def started_browser():
    programs = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not all(programs):
        required = os.environ.get("STREAMRX_REQUIRE_BROWSER")
        (pytest.fail if required else pytest.skip)("this needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    for flag in [*_FLAGS.split(), _NO_HOSTS, *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    # Given the driver's path, Selenium downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield Browser(driver)


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, path, fragment=""):
        """A page of `decode`. It waits until the timeline is drawn."""
        self.driver.get("about:blank")
        self.requests()
        self.driver.get(path.as_uri() + fragment)
        WebDriverWait(self.driver, 60, 0.02).until(lambda _: self._is_drawn())

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def text(self, selector):
        """Once any drawing that is due is done."""
        self.driver.execute_async_script("requestAnimationFrame(arguments[0])")
        return self.find(selector).text

    def rows(self, selector):
        """The cells of the tables in it, heads too."""
        script = (
            "return [...arguments[0].querySelectorAll('tr')].map(r => [...r.cells].map(c => c.textContent))"
        )
        return self.driver.execute_script(script, self.find(selector))

    def console(self):
        """What it has shown since the last call."""
        return [entry["message"] for entry in self.driver.get_log("browser")]

    def requests(self):
        """The addresses that were asked for since the last call, but for those that hold their own data."""
        events = (json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance"))
        urls = (e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent")
        return [url for url in urls if not url.startswith("data:")]

    def _is_drawn(self):
        assert self.console() == []
        return self.text("#span")
