import random

import pytest

from router.config.document import ConfigError
from router.config.load import describe, load_config
from tests.support.fuzz import ROUNDS, mutate

CLEAN = """\
backends:
  - name: 7
    url: http://orin.example:8000
    tier: edge
    quality: {default: 0.35, code: 0.1}
    budget: 0.6
  - {name: zürich, url: "https://h100.example", api_key: ${SECRET}}
classes:
  support: {delay: 1.0, quality: 0.6}
api_keys:
  - {key: "${SECRET}", name: team, class: support, requests_per_minute: 600}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "s3cret:#{x}")

    def loader(content, urls=()):
        path = tmp_path / "backends.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, urls)

    return loader


def test_a_file_is_understood(load):
    config = load(CLEAN, ["10.0.0.9:80"])
    orin, h100, extra = config.backends
    assert (orin.label, orin.spec.quality_for("code"), orin.spec.quality_for("math"), orin.budget) == (
        "7",
        0.1,
        0.35,
        0.6,
    )
    assert (h100.label, h100.spec.quality_for(""), h100.api_key) == ("zürich", 0.8, "s3cret:#{x}")
    assert (extra.label, extra.root) == ("10.0.0.9:80", "http://10.0.0.9:80")
    assert "s3cret" not in str(describe(config))


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("  ", "\xa0\xa0"),
        CLEAN.replace("edge", "Edge"),
        "---\n# ${UNSET} in a comment\n" + CLEAN + "aliases:\n",
        *(CLEAN.replace(":8000", ":8000" + end) for end in ("/", "/v1", "/v1/", "/v1/chat/completions")),
        CLEAN.replace("http://orin", "orin"),
        "x-edge: &edge {tier: edge, budget: 0.1}\n" + CLEAN.replace("tier: edge", "<<: *edge"),
    ],
)
def test_files_as_people_save_them_read_like_clean_ones(load, saved):
    assert describe(load(saved)) == describe(load(CLEAN))


def test_short_forms(load):
    config = load("backends: [a:1, b:2]\naliases: {both: [x, y], one: x}\napi_keys: [007]\nreplicas: redis://r")
    assert [backend.root for backend in config.backends] == ["http://a:1", "http://b:2"]
    assert (config.aliases["both"].models, config.aliases["one"].models) == (("x", "y"), ("x",))
    assert (config.api_keys[0].key, config.replicas.redis_url) == ("007", "redis://r")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "bugdet", "line 6: backends[0].bugdet: unknown key; did you mean `budget`?"),
        ("0.6\n", "60\n", "line 6: backends[0].budget: Expected `float` <= 1.0"),
        ("0.6\n", "0,6\n", "line 6: backends[0].budget: '0,6' is not a number"),
        ("0.6\n", ".nan\n", "line 6"),
        ("tier: edge", "tier: egde", "line 4: backends[0].tier: cannot be 'egde'; did you mean `edge`?"),
        ("code:", "coding:", "line 5: backends[0].quality.coding: unknown task; did you mean `code`?"),
        ("budget: 0.6", "budget:", "line 6: backends[0].budget: is empty"),
        ("budget: 0.6", "tier: cloud", "line 6: backends[0].tier: is given twice"),
        ("    url: http://orin.example:8000\n", "", "line 2: backends[0]: missing `url`"),
        ("http://orin", "ftp://orin", "must look like http://host:port"),
        ("http://orin", "http://user:s3cret@orin", "give the secret as `api_key`"),
        (":8000", ":99999", "line 2: backends[0]: Port out of range"),
        ("zürich", "7", "line 7: backends[1].name: two backends have the name 7"),
        ("api_key: ${SECRET}", "api_key: ${UNSET}", "line 7: backends[1].api_key: the environment variable UNSET"),
        ("api_key: ${SECRET}", "api_key:s3cret", "line 7: backends[1].api_key: unknown key"),
        ("class: support", "class: suport", "line 11: api_keys[0].class: unknown class 'suport'; did you mean"),
        ("    tier", "\ttier", "line 4: not valid YAML: indent with spaces"),
        ('"${SECRET}"', "“s3cret”", "line 11: api_keys[0].key: has typographic quotes"),
        ("  - {key", "  # {key", "line 10: api_keys: is empty"),
        ("classes:", "tls: {cert_file: a, key_file: b}\nclasses:", "line 8: tls: the certificate and key"),
        (CLEAN, "", "no backend is listed"),
        (CLEAN, "- a", "Expected a mapping, got a list"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_no_secret(load, old, new, message):
    with pytest.raises(ConfigError) as caught:
        load(CLEAN.replace(old, new, 1))
    assert message in str(caught.value)
    assert "s3cret" not in str(caught.value)


def test_a_legacy_code_page_is_not_guessed(load):
    with pytest.raises(ConfigError, match="line 7: not utf-8 text; save the file as UTF-8"):
        load(CLEAN.encode("cp1252"))


def test_a_fuzzed_file_is_read_or_refused_with_its_line(tmp_path):
    draw, path, accepted = random.Random(0), tmp_path / "backends.yaml", 0
    sample = b"""backends:
  - &first {url: "http://a:1", quality: {code: 0.5}, headers: {x: "${HOME}"}, budget: 0.5}
  - b:2
aliases: {p: {backends: ["b:2"], class: fast}, q: [m]}
api_keys: [k, {key: l, models: [m], min_priority: -1, tokens_per_day: 1_000, classes: [fast]}]
limits: {max_attempts: 3}
"""
    tokens = [
        b"*first",
        b"<<: ",
        b"[",
        b"{",
        b"}",
        b"- ",
        b"\n",
        b"? ",
        b"!!set ",
        b"~",
        b"${",
        b"1e999",
        b"\t",
        b"\xff",
    ]
    for _ in range(ROUNDS // 10):
        path.write_bytes(mutate(sample, draw, tokens))
        try:
            accepted += bool(load_config(path).backends)
        except ConfigError as error:
            assert str(error).startswith(str(path)), path.read_bytes()
    assert accepted


def test_a_litellm_file_is_recognised_and_its_equivalent_loads(tmp_path, monkeypatch):
    entry = "  - {model_name: llama, litellm_params: {model: hosted_vllm/org/llama, api_base: '%s', api_key: %s}}\n"
    entries = entry % ("http://a:1/v1", "sk-secret") + entry % ("http://b:1/v1", "os.environ/KEY")
    (path := tmp_path / "file").write_text(f"model_list:\n{entries}")
    with pytest.raises(ConfigError, match="LiteLLM") as refusal:
        load_config(path)
    assert "sk-secret" not in str(refusal.value)
    path.write_text(str(refusal.value).partition("write:")[2])
    for name in "KEY", "API_KEY":
        monkeypatch.setenv(name, name.lower())
    config = load_config(path)
    assert [(one.root, one.api_key) for one in config.backends] == [("http://a:1", "api_key"), ("http://b:1", "key")]
    assert config.aliases["llama"].models == ("org/llama",)
