"""The reference says what the code does."""

import re

import click
import msgspec
import pytest
import yaml

from router.cli import main
from router.config import schema
from router.scheduling.settings import SchedulerSettings, ServiceClass
from tests.support.commands import ROOT, argus

SECTIONS = {
    "backends": schema.BackendConfig,
    "discovery": schema.Discovery,
    "aliases": schema.Alias,
    "classes": ServiceClass,
    "api_keys": schema.ApiKey,
    "scheduler": SchedulerSettings,
    "predictor": schema.PredictorSettings,
    "limits": schema.Limits,
    "observe": schema.ObserveSettings,
    "tls": schema.Tls,
    "replicas": schema.Replicas,
    "picker": schema.PickerSettings,
}
RECIPES = "deployment", "agents", "moves", "disaggregation"


def test_every_key_is_listed_with_its_default():
    parts = dict(part.split("\n", 1) for part in (ROOT / "docs/configuration.md").read_text().split("\n## ")[1:])
    assert set(parts) == set(schema.Config.__struct_fields__)
    for name, struct in SECTIONS.items():
        listed = dict(re.findall(r"^\| `(\w+)` \| ?(.*?) ?\|", parts[name], re.MULTILINE))
        inherited = schema.BackendOptions.__struct_fields__ if name == "discovery" else ()
        defaults = {f.encode_name: f.default for f in msgspec.structs.fields(struct) if f.name not in inherited}
        assert set(listed) == set(defaults), name
        for key, default in defaults.items():
            if isinstance(default, int | float):
                assert yaml.safe_load(listed[key]) == default, key


def commands(group, path):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from commands(command, f"{path} {name}")
        else:
            yield f"{path} {name}", {one.opts[0] for one in command.params if isinstance(one, click.Option)}


def test_every_option_is_listed():
    page = (ROOT / "docs/commands.md").read_text()
    [workload] = re.findall(r"^A workload's options: (.*)", page, re.MULTILINE)
    rows = dict(re.findall(r"^\| `(argus [a-z ]+)` \|.*\| (.*) \|$", page, re.MULTILINE))
    listed = {name: set(re.findall(r"--[a-z-]+", row.replace("a workload's", workload))) for name, row in rows.items()}
    assert listed == dict(commands(main, "argus"))


def test_links_lead_somewhere():
    for page in *ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md"):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                assert f"# {anchor.replace('-', ' ')}\n" in path.read_text().lower().replace(",", ""), anchor


@pytest.mark.parametrize(
    "name", ["backends.yaml", "deploy/compose.yaml", "deploy/kubernetes.yaml", *(f"docs/{page}.md" for page in RECIPES)]
)
def test_the_example_configurations_load(name, tmp_path, monkeypatch):
    text = (ROOT / name).read_text()
    if name.endswith("compose.yaml"):
        text = yaml.safe_load(text)["configs"]["backends"]["content"].replace("$$", "$")
    elif name.endswith("kubernetes.yaml"):
        text = next(yaml.safe_load_all(text))["data"]["backends.yaml"]
    elif name.endswith(".md"):
        [text] = re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)
    for variable in re.findall(r"\$\{(\w+)\}", text):
        monkeypatch.setenv(variable, f"secret-{variable}")
    (tmp_path / "backends.yaml").write_text(text)
    shown = yaml.safe_load(argus("check", "--offline", "--config", tmp_path / "backends.yaml"))
    assert shown.get("backends") or shown["discovery"]
