"""The code in the README and the docs runs."""

import re
import shlex
from pathlib import Path

import pytest
from markdown_it import MarkdownIt
from ruamel.yaml import YAML
from typer.testing import CliRunner

import tailbound
from tailbound.examples import catalogue
from tailbound.problem.document import parse_spec
from tailbound.problem.spec import ProblemSpec
from tailbound_api.cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
DOCUMENTED_URL = re.compile(r"http://(127\.0\.0\.1|localhost):8000")


def blocks(page, language):
    """Each block of code, with the number of lines above it."""
    tokens = MarkdownIt().parse(page.read_text(encoding="utf-8"))
    return [(token.content, token.map[0] + 1) for token in tokens if token.info == language]


def on(server, code):
    assert "://" not in DOCUMENTED_URL.sub("", code), "only the local server may be addressed"
    return DOCUMENTED_URL.sub(server.url, code)


@pytest.fixture(autouse=True)
def among_the_examples(tmp_path, monkeypatch):
    for starter in catalogue():
        starter.write(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python(page, server, monkeypatch):
    monkeypatch.setenv("TAILBOUND_URL", server.url)
    names = {}
    for code, above in blocks(page, "python"):
        exec(compile("\n" * above + on(server, code), page, "exec"), names)
    answers = [value for value in names.values() if isinstance(value, tailbound.Result)]
    assert {answer.status for answer in answers} <= {"optimal", "completed"}


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(text, id=f"{page.name}:{above}")
        for page in PAGES
        for text, above in blocks(page, "yaml")
    ],
)
def test_yaml(text):
    tree = YAML(typ="safe", pure=True).load(text)
    assert isinstance(tree, dict | list)
    if "variables" in tree and ("minimize" in tree or "maximize" in tree):
        if tree.get("options", {}).get("method") == "planned":
            assert tailbound.plan(text).iterations > 0
        else:
            assert tailbound.solve(text).status == "optimal"
    elif isinstance(tree, dict) and tree.keys() & ProblemSpec.model_fields.keys() - {"name"}:
        assert parse_spec({"variables": {"x": {}}} | tree).model_fields_set >= tree.keys()


def test_the_command_line_page(server, monkeypatch):
    """Solves run in this process, where they start faster; test_cli.py covers the embedded Ray."""
    monkeypatch.setenv("TAILBOUND_URL", server.url)
    script = "".join(code for code, _ in blocks(ROOT / "docs/command-line.md", "sh"))
    job, commands = "", set()
    for line in on(server, script).splitlines():
        captured = re.fullmatch(r"job=\$\((.*)\)", line)
        words = shlex.split((captured[1] if captured else line).replace("$job", job), comments=True)
        commands.add(words[1])
        if words[1] in ("solve", "sweep") and not {"--url", "--in-process"} & set(words):
            words.append("--in-process")
        if words[1] != "serve":
            ended = CliRunner().invoke(app, words[1:], catch_exceptions=False)
            assert ended.exit_code == 0, f"{line}\n{ended.output}"
            job = ended.stdout.strip() if captured else job
    assert commands == {command.callback.__name__ for command in app.registered_commands}
