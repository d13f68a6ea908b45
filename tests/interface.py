"""The public names, their arguments and the config keys, as plain values that can be stored and compared."""

import dataclasses
import importlib
import inspect

import yaml

from torchprobit.cli.entry import CONF
from torchprobit.cli.predict import _parser

PACKAGES = ("", ".data", ".model", ".samplers", ".mstep", ".invariance", ".training", ".truncated", ".estimator")
PACKAGES += (".samplers.smc", ".testing")


def describe_interface():
    """By name: a callable's arguments as [name, kind, default], or a list of keys, or None for an attribute."""
    found = {"predict": sorted(flag for action in _parser()._actions for flag in action.option_strings)}
    for path in sorted(CONF.rglob("*.yaml")):
        found[path.relative_to(CONF).as_posix()] = sorted(_keys(yaml.safe_load(path.read_text())))
    for package in (importlib.import_module(f"torchprobit{suffix}") for suffix in PACKAGES):
        for name in package.__all__:
            found |= _members(f"{package.__name__}.{name}", getattr(package, name))
    return found


def _keys(node, prefix=""):
    for key, value in node.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def _members(name, thing):
    found = {name: _arguments(thing)}
    for owner in getattr(thing, "__mro__", ()):
        if owner.__module__.startswith("torchprobit"):
            fields = [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
            for member in [*vars(owner), *fields]:
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = _arguments(getattr(thing, member, None))
    return found


def _arguments(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[each.name, each.kind.name, _default(each)] for each in parameters if not each.name.startswith("_")]


def _default(parameter):
    if parameter.default is parameter.empty:
        return "optional" if parameter.kind.name.startswith("VAR") else "required"
    return repr(parameter.default) if isinstance(parameter.default, str | int | float | None) else "optional"
