import asyncio
import json
import ssl

import trustme

from router.pool import kubernetes
from tests.support.fake import Fake, replies
from tests.support.rig import configure, eventually

KEYS = [{"key": "root", "admin": True}, {"key": "user"}]
ROOT = {"x-api-key": "root"}


async def test_only_an_admin_key_changes_the_pool(rig):
    for router, headers in (await rig.pair(), {}), (await rig.pair(api_keys=KEYS), {"x-api-key": "user"}):
        for method, path in ("GET", ""), ("POST", ""), ("POST", "/a/drain"), ("DELETE", "/a"):
            assert (await router.request(method, f"/admin/backends{path}", headers=headers)).status_code == 403


async def test_backends_are_added_drained_and_removed_and_a_reload_undoes_none_of_it(rig):
    a, b = await rig.backend("a"), await rig.backend("b")
    router = await rig.router(a, api_keys=KEYS, policy="round-robin", client={"headers": ROOT})

    async def answering():
        router.app.apply(configure(a, api_keys=KEYS))
        return {(await router.chat()).headers["x-argus-backend"] for _ in range(4)}

    assert (await router.post("/admin/backends", json={"name": "b", "url": b.url})).status_code == 201
    assert (await router.post("/admin/backends", json={"url": b.url})).status_code == 409
    assert "unknown field `teir`" in (await router.post("/admin/backends", json={"url": b.url, "teir": 1})).text
    await eventually(lambda: router.state("b") == "up")
    assert await answering() == {"a", "b"}
    assert (await router.post("/admin/backends/b/drain")).json()["state"] == "draining"
    assert await answering() == {"a"}
    await router.post("/admin/backends/b/resume")
    await router.delete("/admin/backends/a")
    assert await answering() == {"b"}
    assert (await router.delete("/admin/backends/c")).status_code == 404


async def test_a_dns_name_is_followed_and_a_failed_look_up_changes_nothing(rig, monkeypatch):
    first = await rig.backend()
    rig.fakes.append(second := Fake("b"))
    second.port = first.port
    await second.start(host="127.0.0.2")
    router = await rig.router(discovery=[{"dns": f"localhost:{first.port}", "interval_s": 0.02, "tier": "edge"}])
    await eventually(lambda: router.app.pool.ready)
    assert (await router.chat()).headers["x-argus-backend"] == f"127.0.0.1:{first.port}"
    assert first.calls[0].headers["host"] == f"localhost:{first.port}"

    answers = [[(2, 1, 6, "", ("127.0.0.2", first.port))]]

    def look_up(*_, **__):
        answers.append(None)
        if len(answers) > 2:
            raise OSError("no answer")
        return answers[0]

    monkeypatch.setattr("socket.getaddrinfo", look_up)
    await eventually(lambda: len(answers) > 4 and router.app.pool.ready)
    [member] = router.app.pool.backends.values()
    assert (member.name, member.config.tier) == (f"127.0.0.2:{first.port}", "edge")


def endpoint_slice(name, fake, **conditions):
    endpoint = {"addresses": ["127.0.0.1"], "conditions": conditions, "targetRef": {"name": fake.name}}
    ports = [{"name": "metrics", "port": fake.port + 1}, {"name": "http", "port": fake.port}]
    return {"metadata": {"name": name}, "addressType": "IPv4", "endpoints": [endpoint], "ports": ports}


async def test_endpoint_slices_are_listed_watched_and_listed_again_with_a_new_token(rig, tmp_path, monkeypatch):
    a, b, changes = await rig.backend("pod-a"), await rig.backend("pod-b"), asyncio.Queue()

    async def api_server(call):
        if "watch=1" not in call.target:
            await replies(200, {"metadata": {"resourceVersion": "5"}, "items": [endpoint_slice("one", a)]})(call)
            return
        await call.begin()
        while True:
            await call.send(json.dumps(await changes.get()).encode() + b"\n")

    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.crt")
    (tmp_path / "namespace").write_text("llm")
    (tmp_path / "token").write_text("first\n")
    api = await rig.backend("api", tls=tls)
    api.default = api_server
    monkeypatch.setattr(kubernetes, "SERVICE_ACCOUNT", tmp_path)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(api.port))
    router = await rig.router(discovery=[{"kubernetes": "vllm", "port": "http", "interval_s": 0.02}])
    members = router.app.pool.backends

    await eventually(lambda: router.app.pool.ready)
    assert (await router.chat()).headers["x-argus-backend"] == "pod-a"
    assert "/namespaces/llm/endpointslices?labelSelector=kubernetes.io%2Fservice-name%3Dvllm" in api.calls[0].target
    (tmp_path / "token").write_text("second")
    for kind, changed, expected in [
        ("ADDED", endpoint_slice("two", b, ready=True), {"pod-a", "pod-b"}),
        ("MODIFIED", endpoint_slice("one", a, ready=False, terminating=True), {"pod-b"}),
        ("DELETED", endpoint_slice("two", b), set()),
        ("ERROR", {"kind": "Status", "metadata": {}, "code": 410}, {"pod-a"}),
    ]:
        changes.put_nowait({"type": kind, "object": changed})
        await eventually(lambda expected=expected: set(members) == expected)
    assert [call.headers["authorization"] for call in api.calls[:3]] == ["Bearer first"] * 2 + ["Bearer second"]
