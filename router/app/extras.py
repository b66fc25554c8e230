"""The optional packages that some settings need."""

from importlib.util import find_spec

from router.config.schema import Config
from router.errors import ArgusError


def check_extras(config: Config) -> None:
    has_kv_events = any(options.kv_events for options in (*config.backends, *config.discovery))
    for is_set, setting, package, extra in (
        (config.replicas, "replicas", "redis", "redis"),
        (config.observe.otlp_endpoint, "observe.otlp_endpoint", "opentelemetry.exporter.otlp", "otel"),
        (has_kv_events, "kv_events", "zmq", "kv-events"),
        (config.picker, "picker", "grpc_health", "picker"),
    ):
        if is_set and not _is_installed(package):
            raise ArgusError(f"`{setting}` needs the `{extra}` extra: pip install 'argus-router[{extra}]'")


def _is_installed(package: str) -> bool:
    try:
        return find_spec(package) is not None
    except ImportError:
        return False
