"""The public interface as plain data. Run on a release, this file prints the record that pins it."""

import dataclasses
import inspect
import json
from importlib.metadata import entry_points

import aspire_ginv
from aspire_ginv.cli.main import commands


def arguments(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def python_names():
    names = {}
    for name in aspire_ginv.__all__:
        value = getattr(aspire_ginv, name)
        if inspect.isclass(value) and issubclass(value, BaseException):
            names[name] = []
            continue
        names[name] = arguments(value)
        for member in vars(value) if inspect.isclass(value) else ():
            if not member.startswith("_") and callable(getattr(value, member)):
                names[f"{name}.{member}"] = arguments(getattr(value, member))
    return names


def returned_fields():
    images = aspire_ginv.simulate_images(4, size=16)
    results = {
        "simulate_images": images,
        "simulate_points": aspire_ginv.simulate_points(4),
        "align": aspire_ginv.align(images.images, images.images),
    }
    return {
        name: list(getattr(value, "_fields", None) or (field.name for field in dataclasses.fields(value)))
        for name, value in results.items()
    }


def flags():
    found = {}
    for name, command in commands.commands.items():
        for place, parameter in enumerate(command.params):
            info = parameter.to_info_dict()
            for flag in parameter.opts if info["param_type_name"] == "option" else [f"argument {place}"]:
                found[f"{name} {flag}"] = {
                    "switch": info.get("is_flag", False),
                    "required": parameter.required,
                    "default": repr(info["default"]),
                    "choices": list(info["type"].get("choices", [])),
                }
    return found


def programs():
    return sorted(p.name for p in entry_points(group="console_scripts") if p.module.startswith("aspire_ginv"))


if __name__ == "__main__":
    parts = {"python": python_names(), "fields": returned_fields(), "flags": flags()}
    blocks = (
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        + "\n}"
        for title, part in parts.items()
    )
    print("{\n" + ",\n".join(blocks) + f',\n"programs": {json.dumps(programs())}\n}}')
