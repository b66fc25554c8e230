"""Runs the tutorial's commands in one shell, and compares what they print with what it says."""

import re

from router.tools.demo.processes import free_port
from tests.support.commands import ROOT

MARK = "-- next command --"


def follow_tutorial(children, folder, path):
    text, port = (ROOT / "docs/tutorial.md").read_text(), free_port()
    # The tutorial's own ports may be taken on this machine.
    ports = {"8000": port, "8101": free_port(), "8102": free_port()}
    text = re.sub(r"(?<=[:=])(8000|8101|8102)\b", lambda found: str(ports[found[0]]), text)
    text = text.replace("argus serve", f"argus serve --port {port}")
    text = text.replace("argus explain", f"argus explain --url http://127.0.0.1:{port}")
    blocks = "".join(re.findall(r"```console\n(.*?)```", text, re.DOTALL))
    steps = re.findall(r"^\$ (.*\n(?:> .*\n)*)((?:[^$].*\n)*)", blocks, re.MULTILINE)
    script = "".join(command.replace("\n> ", "\n") + f"echo '{MARK}'\n" for command, _ in steps)
    shell = children.start(
        "tutorial", ["bash", "-ec", f"cd '{folder}'\n{script}"], env={"PATH": path, "COLUMNS": "120"}
    )
    assert shell.process.wait(100) == 0, shell.log.read_text()
    for (command, expected), printed in zip(steps, shell.log.read_text().split(MARK)[:-1], strict=True):
        pattern = r".*?".join(r"\s+".join(map(re.escape, part.split())) for part in expected.split("..."))
        assert re.search(pattern, printed, re.DOTALL), (command, printed)
