"""Builds command-line flags from a settings model.

The configuration file and the environment variables use the same model, so the three always offer
the same settings.
"""

import argparse
import inspect
import os

from pydantic.fields import FieldInfo

from gridmend.runtime.config import Settings, choices, flag, gather
from gridmend_contracts.files import FileModel

_METAVARS = {
    "site": "SITE",
    "broker": "URL",
    "username": "NAME",
    "network": "NETWORK",
    "overlay": "FILE",
    "http": "HOST:PORT",
    "http_names": "A,B",
    "journal_mb": "MB",
    "feeder_modes": "SWITCH=MODE,...",
    "v_min": "PU",
    "v_max": "PU",
    "max_operations": "N",
    "uncertainty_budget": "N",
    "least_margin": "KW",
}


def add_settings(parser: argparse.ArgumentParser, model: type[FileModel]) -> None:
    """Adds a flag for each of the model's fields.

    In the help, the flags are grouped by the base class that defines them. The first line of that
    class's docstring is the group's title.
    """
    parser.add_argument("--config", metavar="FILE", help="TOML or JSON with these settings")
    for part in model.__mro__:
        own = [name for name in inspect.get_annotations(part) if name in model.model_fields]
        group = parser.add_argument_group((part.__doc__ or "").partition("\n")[0].lower())
        for name in own:
            field = model.model_fields[name]
            group.add_argument(flag(name), metavar=_metavar(name, field), help=_help(field))
    parser.epilog = "Each setting can also be a variable, such as GRIDMEND_STATE_DIR."


def _metavar(name: str, field: FieldInfo) -> str:
    if listed := ("true", "false") if field.annotation is bool else choices(field):
        return "|".join(listed)
    if name.endswith(("_file", "_dir")):
        return name.rpartition("_")[2].upper()
    return _METAVARS.get(name) or ("S" if "seconds" in (field.description or "") else "X")


def _help(field: FieldInfo) -> str:
    if field.is_required():
        return f"{field.description}; required"
    default = f"{field.default:g}" if isinstance(field.default, float) else str(field.default)
    return f"{field.description}" + f"; default: {default.lower()}" * (
        default not in ("", "None", "()")
    )


def read_settings(args: argparse.Namespace, model: type[Settings]) -> Settings:
    return gather(model, vars(args), os.environ)
