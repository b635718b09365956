"""The JSON Schemas and the AsyncAPI document."""

import json
import re
import runpy
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator, Draft202012Validator

from gridmend_contracts import topics

ROOT = Path(__file__).parents[2]
CONTRACTS = ROOT / "contracts"
SCHEMAS = sorted(CONTRACTS.glob("schemas/*.json"))
FEEDERS = ROOT / "simulators/gridmend_sim/feeders"


def load(path):
    return json.loads(path.read_text(encoding="utf-8"))


def validator(name):
    return Draft202012Validator(load(CONTRACTS / f"schemas/{name}.json"))


@pytest.fixture(scope="module")
def asyncapi_text():
    return (CONTRACTS / "asyncapi.yaml").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def asyncapi(asyncapi_text):
    return yaml.safe_load(asyncapi_text)


def follow(document, reference):
    return reduce(getitem, reference.split("/")[1:], document)


def test_generated_files_are_current():
    expected = runpy.run_path(str(CONTRACTS / "generate.py"))["generated_files"]()
    found = {
        path.relative_to(CONTRACTS).as_posix(): path.read_text(encoding="utf-8")
        for path in (*SCHEMAS, CONTRACTS / "asyncapi.yaml")
    }
    stale = [name for name in expected | found if expected.get(name) != found.get(name)]
    assert not stale, "run `make schemas`"


@pytest.mark.parametrize("path", SCHEMAS, ids=lambda path: path.stem)
def test_every_field_has_a_description(path):
    """The manual's tables show these descriptions. A field with one possible value needs none."""
    schema = load(path)
    models = {path.stem: schema} | schema.get("$defs", {})
    bare = [
        f"{name}.{field}"
        for name, model in models.items()
        for form in model.get("anyOf", [model])
        for field, details in form.get("properties", {}).items()
        if "description" not in details and "const" not in details
    ]
    assert bare == []


@pytest.mark.parametrize("path", SCHEMAS, ids=lambda path: path.stem)
def test_schemas_are_valid(path):
    assert Draft202012Validator(Draft202012Validator.META_SCHEMA).is_valid(load(path))


@pytest.mark.parametrize("name", ["baran-wu-33", "das-70", "mantovani-136"])
def test_the_network_schema_accepts_bundled_feeders(name):
    network = load(FEEDERS / f"{name}.json")
    assert validator("network").is_valid(network)
    network["buses"][0]["base_kv"] = 0
    assert not validator("network").is_valid(network)


def test_a_message_schema_allows_new_fields_but_not_wrong_ones():
    state = {"ts": "2030-01-01T00:00:00Z", "position": "open", "vendor": "x"}
    assert validator("switch-state").is_valid(state)
    assert not validator("switch-state").is_valid(state | {"position": "ajar"})


def test_asyncapi_references_resolve(asyncapi, asyncapi_text):
    references = re.findall(r"\$ref: '(.*)'", asyncapi_text)
    assert len(references) > len(topics.CHANNELS)
    assert all(follow(asyncapi, reference) for reference in references)


def test_asyncapi_payloads_are_draft_7(asyncapi):
    meta = Draft7Validator(Draft7Validator.META_SCHEMA)
    assert all(meta.is_valid(schema) for schema in asyncapi["components"]["schemas"].values())


def test_asyncapi_has_every_channel_with_its_binding(asyncapi):
    found = {}
    for operation in asyncapi["operations"].values():
        channel, mqtt = (
            follow(asyncapi, operation["channel"]["$ref"]),
            operation["bindings"]["mqtt"],
        )
        assert list(channel["parameters"]) == re.findall(r"{(\w+)}", channel["address"])
        found[channel["address"], operation["action"]] = (mqtt["qos"], mqtt["retain"])
    assert len({address for address, _ in found}) == len(topics.CHANNELS)
    assert found["gridmend/v1/{site}/switch/{id}/state", "receive"] == (1, True)
    assert found["gridmend/v1/{site}/switch/{id}/command", "send"] == (1, False)
    assert found["gridmend/v1/{site}/plan", "send"] == (1, True)
