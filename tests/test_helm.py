"""The chart, as far as it can be checked without a cluster."""

import base64
import json
import subprocess
import sysconfig
from pathlib import Path

import pytest
import yaml
from kubernetes_validate import validate

from tests.support.commands import ROOT, argus

HELM, CHART = Path(sysconfig.get_path("scripts"), "helm"), ROOT / "deploy/helm/argus"
PODS = {"modelServers": {"selector": {"app": "vllm"}, "options": {"tier": "edge"}}, "secretName": "argus"}
EXTRAS = {"serviceMonitor": {"enabled": True, "apiKeyKey": "KEY"}, "keda": {"enabled": True, "deployment": "vllm"}}
CUSTOM_KINDS = {"InferencePool", "ServiceMonitor", "ScaledObject"}


def helm(values, *command):
    return subprocess.run(
        [HELM, *command, CHART, "--values=-"], input=json.dumps(values), text=True, capture_output=True
    )


@pytest.mark.parametrize(
    ("values", "kinds", "has_redis"),
    [
        (PODS, set(), True),
        ({"replicas": 1, "config": {"backends": ["http://gpu:8000"]}}, set(), False),
        (PODS | {"redis": {"url": "redis://valkey:6379"}, "config": {"limits": {"max_attempts": 3}}}, set(), False),
        (PODS | EXTRAS | {"mode": "picker", "config": {"api_keys": [{"key": "${KEY}"}]}}, CUSTOM_KINDS, True),
    ],
)
def test_it_renders_valid_objects_and_a_configuration_that_loads(values, kinds, has_redis, tmp_path, monkeypatch):
    assert helm(values, "lint", "--strict").returncode == 0
    rendered = filter(None, yaml.safe_load_all(helm(values, "template", "argus", "--kube-version=1.33").stdout))
    objects = {(one["kind"], one["metadata"]["name"]): one for one in rendered}
    for (kind, _), one in objects.items():
        if kind not in CUSTOM_KINDS:
            validate(one, "1.33", strict=True)
    assert ({kind for kind, _ in objects} & CUSTOM_KINDS, ("Service", "argus-redis") in objects) == (kinds, has_redis)
    labels = objects["Deployment", "argus"]["spec"]["template"]["metadata"]["labels"]
    assert labels == objects["Service", "argus"]["spec"]["selector"]
    assert labels == objects["PodDisruptionBudget", "argus"]["spec"]["selector"]["matchLabels"]

    for name, data in objects.get(("Secret", "argus-tls"), {}).get("data", {}).items():
        (tmp_path / name).write_bytes(base64.b64decode(data))
    text = objects["ConfigMap", "argus"]["data"]["backends.yaml"].replace("/etc/argus-tls", str(tmp_path))
    (tmp_path / "backends.yaml").write_text(text)
    for name in "KEY", "REDIS_PASSWORD":
        monkeypatch.setenv(name, "secret")
    shown = yaml.safe_load(argus("check", "--offline", "--config", tmp_path / "backends.yaml"))
    assert (bool(shown.get("picker")), shown["limits"]["grace_s"]) == (bool(kinds), 110)
    assert all(("Service", one["kubernetes"]) in objects for one in shown.get("discovery", ()))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"replicas": 1}, "modelServers.selector"),
        (PODS | {"secretName": ""}, "password"),
        (PODS | {"mode": "x"}, "mode must"),
    ],
)
def test_values_that_cannot_work_are_refused(values, cause):
    assert cause in helm(values, "template", "argus", "--kube-version=1.33").stderr
