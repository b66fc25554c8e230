"""Recognising another router's configuration, and saying what its equivalent is."""

from typing import Any

import yaml


def _mapping(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def advice_for(text: str) -> str | None:
    """None unless it is LiteLLM's. Secrets are not repeated."""
    try:
        entries = _mapping(yaml.safe_load(text)).get("model_list")
    except (yaml.YAMLError, RecursionError, ValueError):
        return None
    if not isinstance(entries, list):
        return None
    backends: dict[str, dict[str, str]] = {}
    aliases: dict[str, dict[str, list[str]]] = {}
    left_out = []
    for entry in map(_mapping, entries):
        name, params = str(entry.get("model_name")), _mapping(entry.get("litellm_params"))
        if not (url := params.get("api_base")):
            left_out.append(name)
            continue
        backend = backends.setdefault(url := _variable(str(url)) or str(url).rpartition("@")[2], {"url": url})
        if key := params.get("api_key"):
            backend["api_key"] = _variable(str(key)) or "${API_KEY}"
        model = str(params.get("model")).split("/", 1)[-1]
        if model != name and model not in aliases.setdefault(name, {"models": []})["models"]:
            aliases[name]["models"].append(model)
    equivalent = {"backends": list(backends.values())} | ({"aliases": aliases} if aliases else {})
    advice = f"this is a LiteLLM configuration. For Argus, write:\n\n{yaml.safe_dump(equivalent, sort_keys=False)}"
    return advice + (f"\nThese have no api_base, so add their URLs: {', '.join(left_out)}" if left_out else "")


def _variable(value: str) -> str | None:
    return f"${{{value.removeprefix('os.environ/')}}}" if value.startswith("os.environ/") else None
