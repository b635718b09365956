"""Flags made from a settings model, so that file, environment and flags never drift apart."""

import argparse
import os

from gridmend.runtime.config import Settings, flag, gather
from gridmend_contracts.files import FileModel


def add_settings(parser: argparse.ArgumentParser, model: type[FileModel]) -> None:
    parser.add_argument("--config", metavar="FILE", help="TOML or JSON with these settings")
    fields = sorted(model.model_fields.items(), key=lambda item: not item[1].is_required())
    for name, field in fields:
        default = "" if field.is_required() or field.default is None else f" ({field.default})"
        parser.add_argument(flag(name), metavar="X", help=f"{field.description}{default.lower()}")
    parser.epilog = "Each setting can also be a variable, such as GRIDMEND_SITE."


def read_settings(args: argparse.Namespace, model: type[Settings]) -> Settings:
    return gather(model, vars(args), os.environ)
