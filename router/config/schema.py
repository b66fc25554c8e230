"""The configuration's keys, types and defaults. docs/configuration.md explains each."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta, Struct, field

from router.http.limits import Count, Seconds, ServerLimits
from router.scheduling.settings import BUILT_IN_CLASSES, BackendSpec, Role, SchedulerSettings, ServiceClass, Tier

AUTO = "auto"

_Share = Annotated[float, Meta(ge=0, le=1)]
_NonNegative = Annotated[float, Meta(ge=0, le=1e9)]
_Text = Annotated[str, Meta(min_length=1)]
_PRINTABLE = re.compile(r"[!-~]+")
_FRAMING_HEADERS = frozenset(
    [
        "host",
        "connection",
        "upgrade",
        "te",
        "expect",
        "transfer-encoding",
        "content-length",
        "content-type",
        "content-encoding",
        "accept-encoding",
        "x-request-id",
    ]
)
_KEY_HEADERS = frozenset(("authorization", "x-api-key"))


class Section(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A part of the file. An unknown key in it is an error."""


def normal_url(url: str) -> str:
    """A server's root, from the ways in which people write it."""
    url = url.strip()
    parts = urlsplit(url if "://" in url else f"http://{url}")
    if parts.username is not None:
        raise ValueError("the URL holds a user name or password; give the secret as `api_key`")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.fragment:
        raise ValueError("the URL must look like http://host:port or https://host")
    if parts.port == 0 or not _PRINTABLE.fullmatch(parts.netloc + parts.path):
        raise ValueError("the URL has port 0, a space or a character outside ASCII")
    path = re.sub(r"/v1(/chat/completions|/completions|/models)?$", "", parts.path.rstrip("/"))
    return f"{parts.scheme}://{parts.netloc.lower()}{path}"


def _check_secret(secret: str | None) -> None:
    if secret is not None and not _PRINTABLE.fullmatch(secret):
        raise ValueError("a key must be printable ASCII without spaces, and not empty")


def check_header_name(name: str, reserved: frozenset[str]) -> None:
    if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII):
        raise ValueError(f"{name!r} is not the name of a header")
    if name.lower() in reserved:
        raise ValueError(f"the header {name} is the router's own to set")


class BackendOptions(Section, frozen=True, kw_only=True):
    """What a listed backend and a discovered one have in common."""

    tier: Tier = "cloud"
    quality: _Share | dict[str, _Share] | None = None
    budget: Annotated[float, Meta(gt=0, le=1)] | None = None
    price: _NonNegative = 0.0
    min_link_mbps: _NonNegative = 0.0
    max_concurrency: Count | None = None
    context_tokens: Count | None = None
    models: tuple[_Text, ...] = ()
    api_key: str | None = None
    headers: dict[str, str] = {}
    ca_file: str | None = None
    role: Role | None = None
    kv_events: (
        Annotated[int, Meta(ge=1, le=65535)] | Annotated[str, Meta(pattern=r"^(tcp://\S+:\d+|ipc://.+)$")] | None
    ) = None

    def __post_init__(self) -> None:
        _check_secret(self.api_key)
        for name, value in self.headers.items():
            check_header_name(name, _FRAMING_HEADERS)
            if not (value.isascii() and value.isprintable()):
                raise ValueError(f"the value of the header {name} must be printable ASCII")


class BackendConfig(BackendOptions, frozen=True, kw_only=True):
    """One entry of `backends`."""

    url: _Text
    name: Annotated[str, Meta(max_length=200)] = ""
    server_name: str | None = None

    def __post_init__(self) -> None:
        BackendOptions.__post_init__(self)
        normal_url(self.url)
        if re.search(r"[\x00-\x1f\x7f-\x9f]", self.name):
            raise ValueError("a backend's name cannot hold control characters")

    @property
    def root(self) -> str:
        return normal_url(self.url)

    @property
    def label(self) -> str:
        return self.name or self.root.partition("://")[2]

    @property
    def endpoint(self) -> str:
        """As a gateway names it."""
        parts = urlsplit(self.root)
        return parts.netloc if parts.port else f"{parts.netloc}:{443 if parts.scheme == 'https' else 80}"

    @property
    def kv_events_address(self) -> str | None:
        if not isinstance(self.kv_events, int):
            return self.kv_events
        host = urlsplit(self.root).hostname or ""
        return f"tcp://[{host}]:{self.kv_events}" if ":" in host else f"tcp://{host}:{self.kv_events}"

    @property
    def header_lines(self) -> bytes:
        """Sent with every call to it."""
        key = {"authorization": f"Bearer {self.api_key}"} if self.api_key else {}
        headers = key | {name.lower(): value for name, value in self.headers.items()}
        return "".join(f"{name}: {value}\r\n" for name, value in headers.items()).encode()

    @property
    def spec(self) -> BackendSpec:
        by_task = self.quality if isinstance(self.quality, dict) else {"default": self.quality}
        tasks = {task: value for task, value in by_task.items() if task != "default" and value is not None}
        return BackendSpec(
            self.label,
            self.tier,
            by_task.get("default"),
            tasks,
            self.price,
            self.budget,
            self.min_link_mbps,
            self.max_concurrency,
            self.role,
        )


class Discovery(BackendOptions, frozen=True, kw_only=True):
    """One entry of `discovery`: a DNS name or a Kubernetes Service."""

    dns: _Text | None = None
    kubernetes: _Text | None = None
    port: _Text | None = None
    tls: bool = False
    interval_s: Seconds = 5.0

    def __post_init__(self) -> None:
        if (self.dns is None) == (self.kubernetes is None):
            raise ValueError("give either `dns` or `kubernetes`")
        BackendOptions.__post_init__(self)
        normal_url(self.dns or "unused")

    def backend(
        self, scheme: str, address: str, port: int, path: str = "", name: str = "", server_name: str | None = None
    ) -> BackendConfig:
        options = {option: getattr(self, option) for option in BackendOptions.__struct_fields__}
        host = f"[{address}]" if ":" in address else address
        return BackendConfig(url=f"{scheme}://{host}:{port}{path}", name=name, server_name=server_name, **options)


class Alias(Section, frozen=True, kw_only=True):
    """One entry of `aliases`: a name for some models on some backends."""

    models: tuple[_Text, ...] = ()
    backends: tuple[_Text, ...] = ()
    service_class: str | None = field(default=None, name="class")


class ApiKey(Section, frozen=True, kw_only=True):
    """One entry of `api_keys`."""

    key: str
    name: str = ""
    service_class: str | None = field(default=None, name="class")
    requests_per_minute: Count | None = None
    tokens_per_minute: Count | None = None
    tokens_per_day: Count | None = None
    tokens_per_month: Count | None = None
    cost_per_day: _NonNegative | None = None
    cost_per_month: _NonNegative | None = None
    models: tuple[_Text, ...] = ()
    classes: tuple[_Text, ...] = ()
    min_priority: int | None = None
    private_cache: bool = False
    admin: bool = False

    def __post_init__(self) -> None:
        _check_secret(self.key)
        if self.classes and self.service_class not in (None, *self.classes):
            raise ValueError("a key's `class` must be one of its `classes`")

    @property
    def quotas(self) -> dict[tuple[str, str], float]:
        """By unit and period."""
        limits = {
            ("tokens", "day"): self.tokens_per_day,
            ("tokens", "month"): self.tokens_per_month,
            ("cost", "day"): self.cost_per_day,
            ("cost", "month"): self.cost_per_month,
        }
        return {kind: limit for kind, limit in limits.items() if limit is not None}


class Limits(ServerLimits, frozen=True, kw_only=True):
    """The `limits` section."""

    max_json_depth: Annotated[int, Meta(ge=8, le=500)] = 128
    max_json_values: Count = 1_000_000
    max_event_bytes: Count = 16 << 20
    max_answer_bytes: Count = 32 << 20
    connect_timeout_s: Seconds = 3.0
    stall_timeout_s: Seconds = 10.0
    silence_timeout_s: Seconds = 1800.0
    keep_alive_s: Seconds = 15.0
    max_attempts: Count = 6
    retry_share: _Share = 0.2
    probe_interval_s: Seconds = 1.0
    probe_timeout_s: Seconds = 3.0
    drain_delay_s: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    grace_s: Seconds = 60.0


class Tls(Section, frozen=True, kw_only=True):
    """The `tls` section."""

    cert_file: _Text
    key_file: _Text


class PickerSettings(Section, frozen=True, kw_only=True):
    """The `picker` section."""

    port: Annotated[int, Meta(ge=0, le=65535)] = 9002
    tls: Tls | None = None


class PredictorSettings(Section, frozen=True, kw_only=True):
    """The `predictor` section."""

    path: str | None = None
    learn: bool = True
    deadline_ms: Seconds = 30.0
    record_file: str | None = None

    @property
    def folder(self) -> Path | None:
        return Path(self.path) if self.path else None


class ObserveSettings(Section, frozen=True, kw_only=True):
    """The `observe` section."""

    request_log: bool = False
    otlp_endpoint: str | None = None
    trace_share: _Share = 1.0


class Replicas(Section, frozen=True, kw_only=True):
    """The `replicas` section."""

    redis_url: Annotated[str, Meta(pattern="^(rediss?|unix)://")]
    password: str | None = None
    namespace: _Text = "argus"
    sync_interval_s: Seconds = 0.05
    expiry_s: Seconds = 3.0


class Config(Section, frozen=True, kw_only=True):
    """The whole file."""

    backends: tuple[BackendConfig, ...] = ()
    discovery: tuple[Discovery, ...] = ()
    aliases: dict[str, Alias] = {}
    classes: dict[str, ServiceClass] = {}
    api_keys: tuple[ApiKey, ...] = ()
    cors_origins: tuple[str, ...] = ("*",)
    forward_headers: tuple[str, ...] = ()
    scheduler: SchedulerSettings = SchedulerSettings()
    predictor: PredictorSettings = PredictorSettings()
    limits: Limits = Limits()
    observe: ObserveSettings = ObserveSettings()
    tls: Tls | None = None
    replicas: Replicas | None = None
    picker: PickerSettings | None = None

    def __post_init__(self) -> None:
        for name in self.forward_headers:
            check_header_name(name, _FRAMING_HEADERS | _KEY_HEADERS)
        for backend in self.backends if self.picker else ():
            try:
                ip_address(urlsplit(backend.root).hostname or "")
            except ValueError:
                raise ValueError(f"with `picker`, a gateway needs an IP address, and not {backend.url}") from None

    @property
    def all_classes(self) -> dict[str, ServiceClass]:
        return {**BUILT_IN_CLASSES, **self.classes}
