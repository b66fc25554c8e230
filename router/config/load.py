"""From a file and the command line to a checked configuration."""

import ssl
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import msgspec

from predictor.data import TASKS
from router.config.document import ConfigError, Document, likely
from router.config.foreign import advice_for
from router.config.schema import Alias, ApiKey, BackendConfig, BackendOptions, Config, Tls

DEFAULT_FILE = Path("backends.yaml")

_SECRETS = "key", "api_key", "redis_url", "password", "headers"

Complain = Callable[[str, str], ConfigError]


def choose_file(path: Path | None, urls: Sequence[str]) -> Path | None:
    if path is None and not urls and not DEFAULT_FILE.exists():
        raise ConfigError(f"no backends: give --backend URL or --config FILE, or create {DEFAULT_FILE}")
    return path if path or urls else DEFAULT_FILE


def load_config(path: Path | None, urls: Sequence[str] = ()) -> Config:
    config, complain = Config(), _on_the_command_line
    if path is not None:
        document = Document(path)
        if advice := "model_list" in document.text and advice_for(document.text):
            raise ConfigError(f"{path}: {advice}")
        config, complain = document.read(Config), document.error
    try:
        extra = tuple(BackendConfig(url=url) for url in urls)
    except ValueError as error:
        raise ConfigError(f"--backend: {error}") from None
    config = msgspec.structs.replace(config, backends=config.backends + extra)
    _check_pool(config, complain)
    _check_names(config, complain)
    if config.tls is not None:
        try:
            server_context(config.tls)
        except OSError as error:
            raise complain("tls", f"the certificate and key cannot be loaded: {error}") from None
    return config


def _on_the_command_line(place: str, message: str) -> ConfigError:
    return ConfigError(f"--backend: {message}")


def server_context(tls: Tls) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tls.cert_file, tls.key_file, password="")
    return context


def _check_pool(config: Config, complain: Complain) -> None:
    if not config.backends and not config.discovery and not any(key.admin for key in config.api_keys):
        raise complain("backends", "no backend is listed; give at least one `url`")
    seen: set[tuple[str, str]] = set()
    for index, backend in enumerate(config.backends):
        for field in ("url", backend.root), ("name", backend.label):
            if field in seen:
                raise complain(f"backends[{index}].{field[0]}", f"two backends have the {field[0]} {field[1]}")
            seen.add(field)
    for section, entries in ("backends", config.backends), ("discovery", config.discovery):
        for index, options in enumerate(entries):
            check_options(options, f"{section}[{index}]", complain)


def check_options(options: BackendOptions, place: str, complain: Complain) -> None:
    for task in options.quality if isinstance(options.quality, dict) else ():
        if task not in (*TASKS, "default"):
            raise complain(f"{place}.quality.{task}", f"unknown task; {likely(task, (*TASKS, 'default'))}")
    if options.ca_file is not None:
        try:
            ssl.create_default_context(cafile=options.ca_file)
        except OSError as error:
            raise complain(f"{place}.ca_file", f"cannot be loaded: {error}") from None


def _check_names(config: Config, complain: Complain) -> None:
    users: dict[str, Alias | ApiKey] = {f"aliases.{name}": alias for name, alias in config.aliases.items()}
    users |= {f"api_keys[{index}]": key for index, key in enumerate(config.api_keys)}
    for place, user in users.items():
        if (name := user.service_class) is not None and name not in config.all_classes:
            raise complain(f"{place}.class", f"unknown class {name!r}; {likely(name, config.all_classes)}")
    for index, key in enumerate(config.api_keys):
        for name in set(key.classes) - config.all_classes.keys():
            raise complain(f"api_keys[{index}].classes", f"unknown class {name!r}; {likely(name, config.all_classes)}")
    names = [backend.label for backend in config.backends]
    for alias_name, alias in config.aliases.items():
        for name in alias.backends:
            if name not in names and not config.discovery:
                raise complain(f"aliases.{alias_name}.backends", f"unknown backend {name!r}; {likely(name, names)}")
    keys = [key.key for key in config.api_keys]
    for index, secret in enumerate(keys):
        if secret in keys[:index]:
            raise complain(f"api_keys[{index}]", "this key is listed twice")


def describe(config: Config) -> dict[str, Any]:
    """The configuration as understood, without its secrets."""
    shown: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(config))
    shown["backends"] = [
        {"name": "", "url": "", **fields}
        | {"name": backend.label, "url": backend.root, "quality": fields["quality"] or backend.spec.quality_for("")}
        for backend, fields in zip(config.backends, shown["backends"], strict=True)
    ]
    shown["classes"] = msgspec.to_builtins(config.all_classes)
    return _tidy(shown)  # type: ignore[no-any-return]


def _tidy(value: Any) -> Any:
    if isinstance(value, dict):
        kept = {key: one for key, one in value.items() if one not in (None, [], {})}
        return {key: "(hidden)" if key in _SECRETS else _tidy(one) for key, one in kept.items()}
    return [_tidy(one) for one in value] if isinstance(value, list) else value
