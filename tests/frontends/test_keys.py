import ssl

import pytest
import trustme

from tests.support.rig import CHAT, configure, eventually

TEAM, OTHER = {"authorization": "Bearer team-key"}, {"x-api-key": "other-key"}


def keys(**team):
    return [{"key": "team-key", "name": "team", **team}, {"key": "other-key"}]


async def test_everything_but_health_and_ready_needs_a_key(rig):
    router = await rig.pair(api_keys=keys())
    for path in "/v1/models", "/metrics", "/dashboard", "/argus/status", "/admin/backends", "/nothing", CHAT:
        for headers in {}, {"authorization": "Bearer team-ke"}, {"authorization": "Basic !"}:
            assert (await router.get(path, headers=headers)).status_code == 401
    assert [(await router.get(path)).status_code for path in ("/health", "/ready")] == [200, 200]
    assert [(await router.chat(key)).status_code for key in (TEAM, OTHER)] == [200, 200]


async def test_a_browsers_password_can_only_read(rig):
    router = await rig.pair(api_keys=keys())
    assert (await router.get("/argus/status", auth=("any", "team-key"))).status_code == 200
    assert (await router.post(CHAT, json={}, auth=("any", "team-key"))).status_code == 401


async def test_a_body_without_a_key_is_refused_before_it_is_sent(rig):
    router = await rig.pair(api_keys=keys())
    head = f"POST {CHAT} HTTP/1.1\r\nhost: x\r\nexpect: 100-continue\r\ncontent-length: 9999\r\n\r\n"
    assert (await router.raw(head.encode())).startswith(b"HTTP/1.1 401")


async def test_keys_stay_on_their_own_side(rig, caplog):
    backend = await rig.backend()
    router = await rig.router({"url": backend.url, "api_key": "backend-secret"}, api_keys=keys())
    await router.chat(TEAM | OTHER | {"cookie": "team-key"})
    await eventually(lambda: {call.target for call in backend.probed} == {"/health", "/metrics", "/v1/models"})
    for call in backend.calls + backend.probed:
        assert call.headers["authorization"] == "Bearer backend-secret"
        assert "-key" not in str(call.headers)
    shown = [(await router.get(path, headers=TEAM)).text for path in ("/metrics", "/argus/status", "/v1/models")]
    assert not any(secret in text for text in (*shown, caplog.text) for secret in ("backend-secret", "team-key"))


@pytest.mark.parametrize(("limit", "allowed"), [({"requests_per_minute": 3}, 3), ({"tokens_per_minute": 25}, 2)])
async def test_a_key_is_held_to_its_limit_across_a_reload(rig, limit, allowed):
    router = await rig.pair(api_keys=keys(**limit))
    assert [(await router.chat(TEAM, stream=True)).status_code for _ in range(allowed)] == [200] * allowed
    router.app.apply(configure(*rig.fakes, api_keys=keys(**limit)))
    refused = await router.chat(TEAM)
    assert (refused.status_code, refused.json()["error"]["type"]) == (429, "rate_limit_error")
    assert int(refused.headers["retry-after"]) >= 1
    assert (await router.chat(OTHER)).status_code == 200


async def test_a_header_outranks_an_alias_which_outranks_a_key(rig):
    router = await rig.pair(
        api_keys=keys(**{"class": "own", "admin": True}), classes={"own": {}}, aliases={"top": {"class": "best"}}
    )
    await router.chat(OTHER)
    await router.chat(TEAM)
    await router.chat(TEAM, model="top")
    await router.chat(TEAM | {"x-argus-class": "fast"}, model="top")
    recent = (await router.get("/argus/status", headers=TEAM)).json()["recent"]
    assert [one["class"] for one in recent] == ["balanced", "own", "best", "fast"]


async def test_tls_on_both_sides_and_a_backend_that_cannot_be_verified_is_not_used(rig, tmp_path):
    authority, serving, trusting = (trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context())
    certificate, both, ca = (authority.issue_cert("127.0.0.1"), str(tmp_path / "both.pem"), str(tmp_path / "ca.pem"))
    certificate.configure_cert(serving)
    certificate.private_key_and_cert_chain_pem.write_to_path(both)
    authority.cert_pem.write_to_path(ca)
    authority.configure_trust(trusting)
    known, unknown, misnamed = [await rig.backend(name, tls=serving) for name in "abc"]
    router = await rig.router(
        {"name": "a", "url": known.url, "ca_file": ca},
        unknown,
        {"name": "c", "url": misnamed.url, "ca_file": ca, "server_name": "other.example"},
        tls={"cert_file": both, "key_file": both},
        client={"verify": trusting},
    )
    assert (await router.events())[-1] == "[DONE]"
    assert len(known.calls) == 1
    assert all("CERTIFICATE_VERIFY_FAILED" in router.app.pool.backends[name].problem for name in "bc")
