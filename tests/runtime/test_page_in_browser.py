"""The page in headless Chromium, against the real service."""

import csv
import json
import os
import subprocess
import sys
from urllib.parse import urlsplit

import pytest
from selenium.webdriver import ActionChains, Keys

from gridmend.api.networks import network_path, read_network
from gridmend.cli import main
from support.browser import chromium
from support.live import Controllers, Service, until
from support.small import network, with_switches

TOKEN = "0123456789abcdef"
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def sign_in(browser, token):
    browser.one("#operator").clear()
    browser.one("#operator").send_keys("<b>night shift", Keys.TAB, token, Keys.ENTER)


def describe(browser, name):
    browser.one("#find").clear()
    browser.one("#find").send_keys(name, Keys.ENTER)
    browser.await_text("#detail", name.replace(":", " "))
    return browser.one("#detail").text


def test_a_fault_appears_is_approved_and_is_restored(browser, broker, tmp_path):
    path = tmp_path / "marked-up.json"
    path.write_text(network_path("baran-wu-33").read_text().replace('"12-22"', json.dumps(MARKUP)))
    env = os.environ | {"GRIDMEND_TOKEN": TOKEN}
    with (
        Controllers(read_network(str(path)), broker.port) as field,
        Service(tmp_path, broker.url, "--mode", "advise", network=path, env=env) as service,
    ):
        service.await_ready()
        browser.get(f"http://127.0.0.1:{service.port}/")
        browser.await_text("#headline", "Normal")
        assert not browser.one("#demo").is_displayed()

        field.trip("1-2")
        field.fault("bus:8")
        browser.await_text("#summary", "Plan awaits approval fault at bus 8")
        until(lambda: browser.texts("#diagram .fault") and browser.texts("#diagram .wire.dead"))
        assert "dead" in describe(browser, "bus:18")
        assert browser.texts("#steps button") == ["7-8", "8-9", "1-2", MARKUP]
        assert not browser.errors()

        browser.one("#approve").send_keys(Keys.ENTER)
        sign_in(browser, "not-the-token")
        browser.await_text("#signing-error", "the token is wrong")
        request = {"action": "approve", "plan_id": field.last["plan"]["plan_id"], "operator": "x"}
        unsigned = """return fetch("api/request", {method: "POST", body: arguments[0],
            headers: {"Content-Type": "application/json"}}).then((answer) => answer.status)"""
        assert browser.execute_script(unsigned, json.dumps(request)) == 401
        assert field.commands.empty() and all("401" in error for error in browser.errors())

        sign_in(browser, TOKEN)
        until(browser.one("#confirm").is_displayed)
        browser.one("#confirm").click()
        field.obey(4)
        browser.await_text("#summary", "3,515 of 3,715 kW")
        browser.await_text("#plan-count", "4 of 4 steps done")
        until(lambda: not browser.texts("#diagram .wire.dead"))
        assert describe(browser, "bus:18") == "bus 18: live, from source 1"
        ActionChains(browser).send_keys(Keys.LEFT).perform()
        browser.await_text("#detail", "switch 17-18 closed")

        assert f"switch {MARKUP} closed, off normal" in describe(browser, f"branch:{MARKUP}")
        assert f"{MARKUP[:21]}…" in browser.texts("#diagram text")
        browser.await_text("#timeline", "<b>night shift asked to approve")
        assert not browser.texts("img:not(#schedule-chart), b") and not browser.errors()

        service.kill()
        browser.await_text("#headline", "Not live")
        assert not browser.one("[data-mode=auto]").is_enabled()

        added = {"gap": 0.0125, "saving_kw": 63.1, "dispatch": {"dg1": {"p_kw": 40}}}
        show = 'return import("/static/plan.js").then((m) => m.showPlan({plan: arguments[0]}))'
        browser.execute_script(show, field.last["plan"] | added)
        assert {"gap1.25%", "saving63.1 kW"} <= set(browser.texts("#figures div"))
        assert "dispatchdg1 (p 40 kW)" in browser.texts("#plan-more div")
    assert TOKEN not in service.log() and "not-the-token" not in service.log()
    assert main(["replay", "--state-dir", str(service.state_dir)]) == 0


def test_a_visitor_to_the_demo_faults_a_line_and_repairs_it(browser):
    command = [sys.executable, "-m", "gridmend", "demo", "--stay"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, text=True) as demo:
        try:
            link = next(word for line in demo.stderr for word in line.split() if "#token=" in word)
            browser.get(link)
            browser.await_text("#summary", "3,515 of 3,715 kW")
            assert "token" not in browser.current_url
            browser.await_text("#plan-more", "Left dark: in a faulted zone")
            describe(browser, "branch:24-25")
            ActionChains(browser).click(browser.one("#diagram .chosen")).perform()
            browser.await_text("#alarms", "branch 24-25")
            browser.await_text("#timeline", "25-29 confirmed closed")
            browser.one("#repair-all").click()
            browser.await_text("#summary", "Normal")
            browser.await_text("#summary", "3,715 of 3,715 kW")
            browser.await_text("#event-summary", "without the scheme")

            browser.execute_script("sessionStorage.clear()")
            browser.one("#diagram").send_keys(Keys.ENTER)
            browser.await_text("#answer", "Refused: open the link")
        finally:
            demo.terminate()
            demo.communicate()


def test_taps_capacitors_and_what_a_plan_leans_on(browser, broker, tmp_path):
    name = "ieee123-regulated"
    with (
        Controllers(read_network(name), broker.port) as field,
        Service(tmp_path, broker.url, "--mode", "advise", network=name) as service,
    ):
        service.await_ready()
        field.send("regulator/creg4b/state", tap=5, auto=False)
        field.send("capacitor/c83/state", closed=True)
        browser.get(f"http://127.0.0.1:{service.port}/")
        browser.errors()  # Those of an earlier test's page, whose service has gone.
        browser.await_text("#diagram .label", "≈ +10 +5 M +6")
        said = describe(browser, "regulator:creg4b")
        assert "creg4a: tap +10, auto, modelled" in said and "tap +5, manual, reported" in said
        assert "c83: on, auto, reported" in describe(browser, "capacitor:c83")
        assert len(browser.texts("#diagram .capacitor .hollow")) == 1
        field.trip("sw1")
        field.fault("bus:18")
        browser.await_text("#plan-more", "Leans on an emergency limit")
        assert not browser.errors()


def test_crews_feeder_modes_and_the_switching_order(browser, broker, tmp_path, capsys):
    def run(*words):
        code = main([*words, "--site", "t", "--broker", broker.url])
        return code, capsys.readouterr().out

    def agree():
        until(browser.one("#confirm").is_displayed)
        browser.one("#confirm").click()

    plain = network("s-a a-b b-c c/t s-d s-e", dict.fromkeys("abcde", 100), "st")
    plain = with_switches(plain, ab={"controlled": False}, bc={"controlled": False})
    (path := tmp_path / "n.json").write_text(plain.model_dump_json())
    remote = plain.model_copy(update={"switches": [s for s in plain.switches if s.controlled]})
    env = os.environ | {"GRIDMEND_TOKEN": TOKEN}
    with (
        Controllers(remote, broker.port) as field,
        Service(tmp_path, broker.url, network=path, env=env) as service,
    ):
        service.await_ready()
        browser.get(f"http://127.0.0.1:{service.port}/")
        browser.errors()  # Those of an earlier test's page, whose service has gone.
        field.send("switch/sd/state", position="open", trip="underfrequency")
        browser.await_text("#alarms", "switch sd · open for underfrequency load shedding")
        browser.one("#open-feeders").click()
        browser.one("#feeder").send_keys("se")
        browser.one("#feeders [value=off]").click()
        until(browser.one("#operator").is_displayed)
        sign_in(browser, TOKEN)
        browser.await_text("#alarms", "feeder se · its own mode is off")
        assert "feeder se: mode off\nshed: switch:sd: underfrequency" in run("status")[1]
        assert run("mode", "site", "--feeder", "se")[0] == 0 and run("mode", "site")[0] == 2

        field.trip("sa")
        field.fault("bus:b")
        browser.await_text("#steps", "by crew")
        assert "4 customers and 400 kW without supply" in browser.one("#subline").text
        browser.one("#approve").click()
        agree()
        browser.await_text("#crew-task", "Crew: open ab")
        assert "gridmend confirm ab open" in run("status")[1]
        link = urlsplit(browser.one("#order-csv").get_attribute("href"))
        rows = list(csv.DictReader(service.get(f"{link.path}?{link.query}")[1].splitlines()))
        assert [(row["by"], row["picked_up_customers"]) for row in rows] == [
            ("crew", "0"),
            ("remote", "1"),
        ] * 2
        assert service.get(f"{link.path}?plan=0.0")[0] == 409
        browser.one("#crew-done").click()
        agree()
        field.obey(1)
        browser.await_text("#crew-task", "Crew: open bc")
        browser.one("#open-manual").click()
        browser.one("#manual-switch").send_keys("bc")
        browser.one("#manual [value=open]").click()
        agree()
        field.obey(1)
        assert field.operations == ["close sa", "close ct"]
        assert run("confirm", "bc", "open") == (0, "bc is open\n")
        field.send(
            "switch/se/state", position="open", lockout=True, phases=["open", "closed", "closed"]
        )
        field.send("bus/b/measurement", retain=False, v_pu=0.99)
        browser.await_text("#alarms", "switch se · its poles are open, closed, closed")
        browser.await_text("#headline", "Back-feed")
        until(lambda: browser.texts("#diagram .wire.stray"))

        browser.get(browser.one("#order-html").get_attribute("href"))
        assert browser.one("table").value_of_css_property("border-collapse") == "collapse"
        assert not [error for error in browser.errors() if "favicon" not in error]
