"""What no schema can tell: that the manifests fit the service and the files beside them."""

import re

import yaml

from gridmend.runtime.config import Config, gather


def test_every_setting_is_one_that_the_service_reads(deploy):
    known = {f"GRIDMEND_{name.upper()}" for name in (*Config.model_fields, "config")}
    names = ("../Dockerfile", "compose.yaml", "systemd/gridmend.service")
    for name in (*names, "kubernetes/base/statefulset.yaml"):
        used = set(re.findall(r"GRIDMEND_\w+", (deploy / name).read_text()))
        assert used and used <= known, name
    config = gather(Config, {"config": deploy / "kubernetes/example/gridmend.toml"}, {})
    assert config.mode == "advise"


def test_compose_publishes_on_loopback_and_mounts_files_that_exist(deploy):
    services = yaml.safe_load((deploy / "compose.yaml").read_text())["services"]
    for name, service in services.items():
        assert service["read_only"], name
        for port in service.get("ports", ()):
            assert re.match(r"(127\.0\.0\.1|\$\{\w+:-127\.0\.0\.1\}):", port), name
        for volume in service.get("volumes", ()):
            assert not volume.startswith(".") or (deploy / volume.partition(":")[0]).is_dir(), name
    holders = [
        name for name in services if "gridmend.password" in services[name].get("secrets", ())
    ]
    assert holders == ["gridmend"]
