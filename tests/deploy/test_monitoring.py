"""The metrics, the alerts and the dashboard, against a real Prometheus."""

import http.client
import json
import math
import re
import shutil
import subprocess
import urllib.parse

import pytest
import yaml
from prometheus_client import CollectorRegistry, generate_latest

from gridmend.control.events import Note
from gridmend.runtime.monitoring.customers import CustomerMetrics
from gridmend.runtime.monitoring.observer import Observer
from gridmend_contracts import PlanStatus
from gridmend_sim.broker import Broker, free_port
from support.bench import Bench
from support.live import Controllers, Service, until


@pytest.fixture
def rules(deploy):
    groups = yaml.safe_load((deploy / "prometheus/alerts.yml").read_text())["groups"]
    return [rule for group in groups for rule in group["rules"]]


@pytest.fixture
def promtool(program):
    def run(*words, text=None):
        command = [program("promtool"), *words]
        done = subprocess.run(command, input=text, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return run


class Prometheus:
    """With the shipped files, but for the target's address and a quicker pace."""

    def __init__(self, program, shipped, folder, target_port):
        self.port, config = free_port(), folder / "prometheus.yml"
        shutil.copytree(shipped, folder)
        text = config.read_text().replace("gridmend:9470", f"127.0.0.1:{target_port}")
        config.write_text(text.replace("5s", "500ms"))
        self.command = [program, f"--config.file={config}", f"--storage.tsdb.path={folder}/data"]
        self.command.append(f"--web.listen-address=127.0.0.1:{self.port}")

    def __enter__(self):
        self.process = subprocess.Popen(self.command)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def query(self, expression):
        """The series that have a number. None until it has started."""
        assert self.process.poll() is None
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        try:
            connection.request("GET", "/api/v1/query?query=" + urllib.parse.quote(expression))
            response = connection.getresponse()
            body = response.read()
        except ConnectionError:
            return None
        finally:
            connection.close()
        if response.status == 503:
            return None
        assert response.status == 200, body
        series = json.loads(body)["data"]["result"]
        return [each["metric"] for each in series if math.isfinite(float(each["value"][1]))]


def test_prometheus_watches_a_restoration(deploy, program, promtool, rules, feeder, tmp_path):
    dashboard = json.loads((deploy / "grafana/dashboards/gridmend.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    [sites] = [each["query"] for each in dashboard["templating"]["list"] if each["name"] == "site"]
    with (
        Broker() as broker,
        Controllers(feeder().network, broker.port) as field,
        Service(tmp_path, broker.url) as service,
        Prometheus(
            program("prometheus"), deploy / "prometheus", tmp_path / "prometheus", service.port
        ) as prometheus,
    ):
        service.await_ready()
        until(lambda: prometheus.query("gridmend_ready == 1"), "a scrape")
        field.trip("1-2")
        field.fault("bus:8")
        assert field.next_command()[0] == "7-8"  # It is stuck, so the isolation widens.

        def restored():
            field.obey(field.commands.qsize())
            return field.last.get("plan", {}).get("state") == "done"

        until(restored, "the plan's end")

        def alerts():
            found = prometheus.query("ALERTS")
            return {(each["alertname"], each["alertstate"]) for each in found}

        until(lambda: ("GridmendDeviceFailed", "firing") in alerts(), "the alert")
        assert ("GridmendLoadUnserved", "pending") in alerts()
        until(lambda: prometheus.query("gridmend_confirmation_seconds_count > 0"), "a scrape")

        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", sites).groups()
        [site] = [each[label] for each in prometheus.query(selector)]
        assert len(queries) > 25
        for query in queries:
            filled = query.replace("$site", site).replace("$__rate_interval", "20s")
            assert prometheus.query(filled), query
        # An alert on a metric that is not there would stay quiet for ever.
        for rule in rules:
            for series in re.findall(r"gridmend_\w+(?:\{.*?\})?", rule["expr"]):
                assert prometheus.query(series), rule["alert"]
        promtool("check", "metrics", text=service.get("/metrics")[1])


def test_each_alert_is_tested_and_says_what_to_do(deploy, promtool, rules):
    promtool("check", "config", deploy / "prometheus/prometheus.yml")
    promtool("test", "rules", tests := deploy / "prometheus/alerts_test.yml")
    cases = yaml.safe_load(tests.read_text())["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    fired = {check["alertname"] for check in checks if check.get("exp_alerts")}
    assert fired == {rule["alert"] for rule in rules}
    manual = (deploy.parent / "docs/monitoring.md").read_text()
    for rule in rules:
        assert rule["annotations"]["action"]
        assert f"`{rule['alert'].removeprefix('Gridmend')}`" in manual


def series(observer):
    lines = generate_latest(observer.registry).decode().splitlines()
    return {line.rpartition(" ")[0] for line in lines if not line.startswith("#")}


def test_every_series_is_there_from_the_start(deploy, feeder):
    observer, bench = Observer(), Bench(feeder().network)
    first = series(observer)
    assert observer.registry.get_sample_value("gridmend_journal_ok") == 1
    bench.trip("1-2", fault="bus:8")
    bench.send("switch/nowhere/state", position="open")
    bench.run()
    for _, item in bench.service.log:
        observer.see(item)
    observer.see(PlanStatus.model_validate_json(json.dumps(bench.plan)))
    observer.sample(bench.service.core, bench.now)
    assert observer.registry.get_sample_value("gridmend_plan_restore_objective") == 3515
    assert series(observer) == first
    sources = (deploy.parent / "service/gridmend/control").glob("*.py")
    control = "".join(path.read_text() for path in sources)
    for kind in set(re.findall(r'\.note\(\s*"(\w+)"', control)):
        assert f'gridmend_happenings_total{{kind="{kind}"}}' in first


def test_a_move_by_hand_is_no_failure_and_a_solve_in_time_is_not_late(feeder):
    observer, bench = Observer(), Bench(feeder().network, budget=1)
    bench.report("17-18", closed=False)
    bench.run()
    for seconds in (1.05, 1.5):
        observer.see(Note("solved", "a plan", figures={"seconds": seconds}))
    for _ in range(2):
        observer.sample(bench.service.core, bench.now)
    read = observer.registry.get_sample_value
    assert (read("gridmend_switches_latched"), read("gridmend_devices_failed")) == (1, 0)
    assert read("gridmend_solves_late_total") == 1


def test_customer_minutes_run_only_while_an_incident_is_open():
    registry = CollectorRegistry()
    metrics = CustomerMetrics(registry)
    for at_s, customers in (100, 900), (130, 50):
        figures = {"customers": customers, "customers_without_scheme": 900}
        metrics.see(Note("unserved", "", figures=figures), at_s)
    metrics.see(Note("end", ""), 700)
    metrics.advance(5000)

    def read(name):
        cases = "with_scheme", "without_scheme"
        return [registry.get_sample_value(f"gridmend_{name}", {"case": case}) for case in cases]

    assert read("customer_interruption_seconds_total") == pytest.approx([27_000 + 28_500, 540_000])
    assert read("customers_interrupted_total") == [900, 900]
    assert read("customers_sustained_total") == [50, 900]
    assert read("customers_unserved") == [0, 0]


def test_sheds_parallels_and_feeder_modes_have_gauges(feeder):
    observer, bench = Observer(), Bench(feeder().network, mode="off", feeder_modes="2-19=off")
    bench.report("3-23", closed=False, trip="underfrequency")
    bench.report("18-33", closed=True)
    observer.sample(bench.service.core, bench.now)
    read = observer.registry.get_sample_value
    assert (read("gridmend_switches_shed"), read("gridmend_parallels")) == (1, 1)
    assert read("gridmend_feeder_modes", {"mode": "off"}) == 1
