"""Envoy on loopback: as a rival that hashes sessions, and as the gateway in front of Argus's endpoint picker."""

import json
from collections.abc import Sequence
from typing import Any

from benchmarks.peers import SESSION_HEADER, Backends, percentages, program
from router.tools.demo.processes import Child, Children, free_port

_TYPE = "type.googleapis.com/envoy.extensions"
_ACTION = {"timeout": "0s", "retry_policy": {"retry_on": "connect-failure,reset", "num_retries": 2}}
_DESTINATION = "x-gateway-destination-endpoint"


def _address(port: int) -> dict[str, Any]:
    return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}


def _cluster(name: str, urls: Sequence[str], weights: Sequence[float] = (), **settings: Any) -> dict[str, Any]:
    endpoints = [
        {"endpoint": _address(int(url.rpartition(":")[2])), "load_balancing_weight": weight}
        for url, weight in zip(urls, percentages(weights) or [1] * len(urls), strict=True)
    ]
    return {
        "name": name,
        "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": endpoints}]},
        **settings,
    }


def _start(children: Children, routes: list[Any], clusters: list[Any], *filters: dict[str, Any]) -> Child:
    router = {"name": "router", "typed_config": {"@type": f"{_TYPE}.filters.http.router.v3.Router"}}
    manager = {
        "@type": f"{_TYPE}.filters.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "race",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        "http_filters": [*filters, router],
    }
    listener = _address(port := free_port()) | {
        "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]
    }
    path = children.write(
        "envoy.json", json.dumps({"static_resources": {"listeners": [listener], "clusters": clusters}})
    )
    command = [program("envoy"), "-c", path, "--concurrency", "1", "--disable-hot-restart", "-l", "error"]
    return children.start("envoy", command, port)


def by_session(children: Children, backends: Backends) -> Child:
    """A backend's load is bounded, so that the hash does not leave the pool uneven."""
    bounded = {"consistent_hashing_lb_config": {"hash_balance_factor": 150}}
    clusters = [
        _cluster("hashed", backends.urls, backends.weights, lb_policy="MAGLEV", common_lb_config=bounded),
        _cluster("least", backends.urls, backends.weights, lb_policy="LEAST_REQUEST"),
    ]
    hashed = {
        "match": {"prefix": "/", "headers": [{"name": SESSION_HEADER, "present_match": True}]},
        "route": _ACTION | {"cluster": "hashed", "hash_policy": [{"header": {"header_name": SESSION_HEADER}}]},
    }
    routes = [hashed, {"match": {"prefix": "/"}, "route": _ACTION | {"cluster": "least"}}]
    return _start(children, routes, clusters).wait_ready("/v1/models")


def _balancer(kind: str, name: str, **settings: Any) -> dict[str, Any]:
    config = {"@type": f"{_TYPE}.load_balancing_policies.{kind}.v3.{name}", **settings}
    return {
        "policies": [
            {"typed_extension_config": {"name": f"envoy.load_balancing_policies.{kind}", "typed_config": config}}
        ]
    }


def with_picker(children: Children, urls: Sequence[str], picker_port: int) -> Child:
    """As an inference gateway sets it up. It is not waited for."""
    picked = _balancer(
        "override_host",
        "OverrideHost",
        override_host_sources=[{"metadata": {"key": "envoy.lb", "path": [{"key": _DESTINATION}]}}],
        selected_host_key={"key": "envoy.lb", "path": [{"key": f"{_DESTINATION}-served"}]},
        fallback_policy=_balancer("round_robin", "RoundRobin"),
    )
    unlimited = {"thresholds": [dict.fromkeys(("max_connections", "max_pending_requests", "max_requests"), 30_000)]}
    clusters = [
        _cluster("pool", urls, load_balancing_policy=picked, circuit_breakers=unlimited),
        _cluster("picker", [f":{picker_port}"], http2_protocol_options={}, circuit_breakers=unlimited),
    ]
    modes = {f"{side}_body_mode": "FULL_DUPLEX_STREAMED" for side in ("request", "response")}
    modes |= {f"{side}_{part}_mode": "SEND" for side in ("request", "response") for part in ("header", "trailer")}
    processor = {
        "@type": f"{_TYPE}.filters.http.ext_proc.v3.ExternalProcessor",
        "grpc_service": {"envoy_grpc": {"cluster_name": "picker"}},
        "processing_mode": modes,
        "message_timeout": "1000s",
        "metadata_options": {
            "forwarding_namespaces": {"untyped": ["envoy.lb", "envoy.lb.subset_hint"]},
            "receiving_namespaces": {"untyped": ["envoy.lb"]},
        },
    }
    routes = [{"match": {"prefix": "/"}, "route": _ACTION | {"cluster": "pool"}}]
    return _start(children, routes, clusters, {"name": "envoy.filters.http.ext_proc", "typed_config": processor})
