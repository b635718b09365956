"""The service's settings. A flag overrides an environment variable, which overrides the file.

The first line of each model's docstring is the heading of its flags in `--help`.
"""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args, get_origin
from urllib.parse import urlsplit

from pydantic import Field, ValidationError, create_model, field_validator
from pydantic.fields import FieldInfo

from gridmend.control.policy import Policy
from gridmend.runtime.protocols.registry import PROTOCOLS
from gridmend_contracts import InputError
from gridmend_contracts.elements import Id
from gridmend_contracts.files import FileModel, explain, read_data

_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Connection(FileModel):
    """Broker

    The settings for reaching a site's broker. The password is never a setting, so it cannot show in
    a process list, a log or a journal.
    """

    site: Id = Field(description="the SITE in gridmend/v1/SITE/")
    broker: str = Field(
        "mqtt://127.0.0.1:1883", description="mqtt://HOST:PORT, or mqtts:// for TLS"
    )
    mqtt_version: Literal["3.1.1", "5"] = Field("3.1.1", description="the version of MQTT to speak")
    username: str | None = Field(None, description="the name to log in to the broker with")
    password_file: Path | None = Field(
        None, description="has the broker's password, unless GRIDMEND_PASSWORD is set"
    )
    ca_file: Path | None = Field(None, description="the broker's authority, if not a public one")
    cert_file: Path | None = Field(None, description="the service's client certificate")
    key_file: Path | None = Field(
        None, description="that certificate's key, if it is a separate file"
    )

    @field_validator("broker")
    @classmethod
    def _is_url(cls, url: str) -> str:
        if "@" in url:
            raise ValueError("give the login by username and password_file, not in the URL")
        scheme, separator, rest = url.partition("://")
        if not separator or scheme.lower() not in _PORTS:
            raise ValueError("expected mqtt://HOST:PORT or mqtts://HOST:PORT")
        host_and_port(rest.rstrip("/"), 1)
        return f"{scheme.lower()}://{rest.rstrip('/')}"

    @property
    def address(self) -> tuple[str, int]:
        scheme, _, rest = self.broker.partition("://")
        return host_and_port(rest, _PORTS[scheme])


class Storage(FileModel):
    """Journal

    The setting that says where the journal is kept.
    """

    state_dir: Path = Field(Path("gridmend-state"), description="the folder for the journal")


_MAPPING_SETTINGS: dict[str, Any] = {
    protocol.setting: (Path | None, Field(None, description=protocol.description))
    for protocol in PROTOCOLS.values()
}
if TYPE_CHECKING:

    class MappingFiles(FileModel): ...

else:
    MappingFiles = create_model(
        "MappingFiles",
        __base__=FileModel,
        __doc__="Protocols\n\nThe mapping file of each protocol in the registry.",
        **_MAPPING_SETTINGS,
    )


class Config(Connection, Storage, MappingFiles, Policy):
    """Site

    All the settings of `gridmend serve` and `gridmend doctor`.
    """

    network: str = Field(min_length=1, description="the network's file, or a bundled name")
    overlay: Path | None = Field(None, description="a file of changes to the network")
    http: str = Field(
        "127.0.0.1:9470", description="the address of the page, metrics and health checks"
    )
    http_names: str = Field("", description="host names that the page answers to, with commas")
    token_file: Path | None = Field(
        None, description="has the token for the page's actions, unless GRIDMEND_TOKEN is set"
    )
    journal_mb: float = Field(256, ge=1, le=1e6, description="the journal's size limit")

    @field_validator("http")
    @classmethod
    def _is_address(cls, address: str) -> str:
        address = f"127.0.0.1{address}" if address.startswith(":") else address
        host_and_port(address)
        return address

    @property
    def policy(self) -> Policy:
        """The settings that the control logic uses."""
        return Policy(**self.model_dump(include=set(Policy.model_fields)))


def host_and_port(text: str, default_port: int | None = None) -> tuple[str, int]:
    """Splits `HOST:PORT`. Raises `ValueError` if the text is not of that form."""
    try:
        parts = urlsplit(f"//{text}")
        host, port = parts.hostname, default_port if parts.port is None else parts.port
        if host and port is not None and parts.netloc == text and host.encode("idna"):
            return host, port
    except ValueError:
        pass
    raise ValueError("expected HOST:PORT, with a port up to 65535")


Settings = TypeVar("Settings", bound=FileModel)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def choices(field: FieldInfo) -> tuple[str, ...]:
    """Returns the words that a setting accepts, or nothing if it is not a choice of words."""
    return get_args(field.annotation) if get_origin(field.annotation) is Literal else ()


def gather(model: type[Settings], flags: Mapping[str, Any], environ: Mapping[str, str]) -> Settings:
    """Returns the settings, merged from the configuration file, the environment and the flags.

    In `flags`, a flag that was not given is None, and `config` may name the file. An `InputError`
    names the flag, variable or file that held the bad value.
    """
    given: dict[str, tuple[Any, str]] = {}
    if path := flags.get("config") or environ.get("GRIDMEND_CONFIG"):
        given = {key: (value, f"{path}: {key}") for key, value in _read_file(Path(path)).items()}
    _refuse_misspelt(environ)
    for name in model.model_fields:
        if environ.get(variable := f"GRIDMEND_{name.upper()}"):
            given[name] = environ[variable], variable
        if flags.get(name) is not None:
            given[name] = flags[name], flag(name)
    values = {name: value for name, (value, _) in given.items() if name in model.model_fields}
    for name, value in values.items():
        if choices(model.model_fields[name]):
            values[name] = str(value).lower()
    try:
        return model.model_validate(values)
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        if name not in given:
            raise InputError(f"{flag(name)} is required, or {name} in a configuration") from None
        raise InputError(f"{given[name][1]}{explain(error).removeprefix(name)}") from None


def _refuse_misspelt(environ: Mapping[str, str]) -> None:
    """Raises `InputError` for a GRIDMEND_ variable that looks like a misspelt setting.

    Other unknown variables pass, because Kubernetes sets some, such as GRIDMEND_SERVICE_PORT.
    """
    known = {name.upper() for name in (*Config.model_fields, "config", "password", "token")}
    for variable in environ:
        name = variable.upper().removeprefix("GRIDMEND_")
        if name != variable.upper() and not (name in known and variable.isupper()):
            for like in difflib.get_close_matches(name, known, 1, 0.85):
                raise InputError(f"{variable}: unknown setting; did you mean GRIDMEND_{like}?")


def _read_file(path: Path) -> dict[str, Any]:
    """Returns the settings in a file. A relative path in it starts from the file's folder."""
    data = read_data(path)
    if not isinstance(data, dict):
        raise InputError(f"{path}: expected settings by name")
    values = {key.lower().replace("-", "_"): value for key, value in data.items()}
    if len(values) != len(data):
        raise InputError(f"{path}: a setting appears twice, in two spellings")
    if (version := values.pop("version", 1)) not in (1, "1"):
        raise InputError(f"{path}: version: {version!r} is not one that this release reads (1)")
    for key, value in values.items():
        if key not in Config.model_fields:
            like = difflib.get_close_matches(key, Config.model_fields, 1)
            hint = f"; did you mean {like[0]}?" if like else ""
            raise InputError(f"{path}: {key}: unknown setting{hint}")
        is_path = key.endswith(("_file", "_dir")) or (key == "network" and "." in str(value))
        if (is_path or key in ("overlay", *_MAPPING_SETTINGS)) and isinstance(value, str):
            values[key] = str(path.parent / value)
    return values
