"""Headless Chromium, which reaches nothing but loopback."""

import os
import shutil
from contextlib import contextmanager

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from support.live import until

FLAGS = (
    "--headless=new",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1440,1000",
)


class Browser(webdriver.Chrome):
    def one(self, selector):
        return self.find_element(By.CSS_SELECTOR, selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((e) => e.textContent)"
        return self.execute_script(script, selector)

    def await_text(self, selector, text):
        until(lambda: text in "\n".join(self.texts(selector)), f"{text!r} in {selector}")

    def errors(self):
        return [line["message"] for line in self.get_log("browser") if line["level"] == "SEVERE"]


@contextmanager
def chromium():
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        missing("this needs chromium and chromedriver, which are not installed")
    # Given both paths, Selenium has nothing to fetch. These keep it so.
    os.environ.update(SE_OFFLINE="true", SE_AVOID_STATS="true")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS:
        options.add_argument(flag)
    if os.geteuid() == 0:  # It refuses to start as root otherwise.
        options.add_argument("--no-sandbox")
    with Browser(options, webdriver.ChromeService(driver)) as browser:
        yield browser
