"""Backends from a Service's EndpointSlices, listed and then watched from inside the cluster."""

import os
import ssl
from collections.abc import AsyncIterator, Iterable
from pathlib import Path

import httpx
import msgspec

from router.config.schema import BackendConfig, Discovery
from router.errors import ArgusError

SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
_WATCH_S = 240


class _Named(msgspec.Struct, rename="camel"):
    name: str | None = None
    resource_version: str = ""


class _Conditions(msgspec.Struct):
    ready: bool | None = None
    terminating: bool | None = None


class _Endpoint(msgspec.Struct, rename="camel"):
    addresses: list[str]
    conditions: _Conditions = msgspec.field(default_factory=_Conditions)
    target_ref: _Named | None = None


class _Port(msgspec.Struct):
    name: str | None = None
    port: int | None = None


class _Slice(msgspec.Struct, rename="camel"):
    metadata: _Named = msgspec.field(default_factory=_Named)
    address_type: str = ""
    endpoints: list[_Endpoint] | None = None
    ports: list[_Port] | None = None


class _List(msgspec.Struct):
    metadata: _Named
    items: list[_Slice] | None = None


class _Event(msgspec.Struct):
    type: str
    object: _Slice


def _backends(discovery: Discovery, slices: Iterable[_Slice]) -> list[BackendConfig]:
    # By pod, which a dual-stack Service lists twice.
    found: dict[str, BackendConfig] = {}
    for one in sorted(slices, key=lambda one: one.address_type):
        ports = [p.port for p in one.ports or () if p.port and (discovery.port or p.name) in (p.name, str(p.port))]
        for endpoint in one.endpoints or ():
            ready = endpoint.conditions.ready is not False and not endpoint.conditions.terminating
            if ports and endpoint.addresses and ready:
                pod = (endpoint.target_ref and endpoint.target_ref.name) or ""
                backend = discovery.backend(
                    "https" if discovery.tls else "http", endpoint.addresses[0], ports[0], name=pod
                )
                found.setdefault(backend.label, backend)
    return [found[name] for name in sorted(found)]


async def from_endpoint_slices(discovery: Discovery) -> AsyncIterator[list[BackendConfig]]:
    """Ends when the watch does. Starting again lists afresh, and reads the token again, since it rotates."""
    namespace, _, service = (discovery.kubernetes or "").rpartition("/")
    host, port = os.environ.get("KUBERNETES_SERVICE_HOST"), os.environ.get("KUBERNETES_SERVICE_PORT", "443")
    if not host:
        raise ArgusError(f"{discovery.kubernetes}: Kubernetes discovery works only inside a cluster")
    try:
        namespace = namespace or (SERVICE_ACCOUNT / "namespace").read_text().strip()
        headers = {"authorization": f"Bearer {(SERVICE_ACCOUNT / 'token').read_text().strip()}"}
        trust = ssl.create_default_context(cafile=SERVICE_ACCOUNT / "ca.crt")
        path = f"/apis/discovery.k8s.io/v1/namespaces/{namespace}/endpointslices"
        url = httpx.URL(scheme="https", host=host, port=int(port), path=path)
        query = {"labelSelector": f"kubernetes.io/service-name={service}"}
        timeout = httpx.Timeout(10, read=_WATCH_S + 10)
        async with httpx.AsyncClient(headers=headers, verify=trust, timeout=timeout, trust_env=False) as client:
            reply = (await client.get(url, params=query, timeout=10)).raise_for_status()
            listed = msgspec.json.decode(reply.content, type=_List)
            slices = {one.metadata.name: one for one in listed.items or ()}
            yield _backends(discovery, slices.values())
            query |= {
                "watch": "1",
                "resourceVersion": listed.metadata.resource_version,
                "timeoutSeconds": str(_WATCH_S),
            }
            async with client.stream("GET", url, params=query) as watch:
                async for line in watch.raise_for_status().aiter_lines():
                    event = msgspec.json.decode(line, type=_Event)
                    if event.type == "ERROR":
                        return
                    slices[event.object.metadata.name] = _Slice() if event.type == "DELETED" else event.object
                    yield _backends(discovery, slices.values())
    except httpx.HTTPStatusError as error:
        status = error.response.status_code
        raise ArgusError(
            f"{discovery.kubernetes}: Kubernetes gave {status}; may this account list and watch endpointslices?"
        ) from error
    except (OSError, httpx.HTTPError, msgspec.DecodeError, ValueError) as error:
        raise ArgusError(f"{discovery.kubernetes}: cannot read EndpointSlices: {error!r}") from error
