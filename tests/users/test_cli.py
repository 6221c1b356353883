"""The command line: in this process where that is enough, and as a real process for Ctrl-C."""

import json
import os
import pty
import runpy
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from threading import Thread

import pandas as pd
import psutil
import pytest
from pytest import approx
from typer.testing import CliRunner

import tailbound
from serving import TAILBOUND, alive, free_port, until
from tailbound_api.cli import app
from tailbound_api.cli.parameters import read_values


def run(*words, code=0):
    ended = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert ended.exit_code == code, ended.output
    return ended


def answer(*words, code=0):
    return json.loads(run(*words, "--json", code=code).stdout)


@pytest.fixture(params=["here", "server"])
def place(request):
    if request.param == "here":
        return ["--in-process"]
    return ["--url", request.getfixturevalue("server").url]


def test_solve_prints_and_saves_one_answer(portfolio, place, tmp_path):
    files = [tmp_path / f"answer.{kind}" for kind in ("csv", "json", "html")]
    printed = run("solve", portfolio, *place, *(f"--output={file}" for file in files)).stdout
    result = tailbound.Result.model_validate_json(files[1].read_text())
    assert printed.split() == str(result).split() and "Technology" in printed
    assert list(pd.read_csv(files[0])["value"]) == approx(result.variables["w"], abs=1e-15)
    assert "Technology" in files[2].read_text()


def test_an_ending_without_an_answer_exits_with_1(portfolio, place):
    result = answer("solve", portfolio, *place, "--set", "data.limit=1e-3", code=1)
    assert (result["status"], result["conflict"]) == ("infeasible", ["risk"])


def test_an_error_has_its_line_unless_a_flag_made_it(portfolio, place):
    flagged = run("solve", portfolio, *place, "--set", "subject_to.risk=w @ q <= 1", code=2)
    assert flagged.stderr.startswith("error: subject_to.risk: ")
    lines = portfolio.read_text().replace("0.95", "95").splitlines()
    portfolio.write_text("\n".join(lines))
    (line,) = (number for number, text in enumerate(lines, 1) if "cvar(" in text)
    ended = run("solve", portfolio, *place, "--json", code=2)
    assert ended.stderr.startswith(f"error: {portfolio}:{line}: subject_to.risk: ")
    assert ended.stdout == ""


def test_a_sweep(portfolio, place):
    sweep = ["sweep", portfolio, *place, "--parameter", "limit", "--values"]
    points = answer(*sweep, "0.001,0.02", code=1)["points"]
    assert [point["objective"] for point in points] == [None, approx(0.1593, rel=2e-4)]
    assert "3 of 3 points" in run(*sweep, "0.01:0.02:3").stdout
    assert read_values("0.1:0.4:4") == [0.1, 0.2, 0.3, 0.4]


def test_a_plan(endless, server):
    for where in ([], ["--url", server.url]):
        assert (
            "1,355,959,625" in run("plan", endless, *where, "--set", "options.iterations=").stdout
        )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve absent.yaml", "Cannot read absent.yaml"),
        ("solve .", "Cannot read ."),
        ("solve returns.csv", "variables"),
        ("solve portfolio.yaml --set limit", "PATH=VALUE"),
        ("solve portfolio.yaml --set data.limit=[", "--set data.limit"),
        ("solve portfolio.yaml --set data.limt=1", "Did you mean 'limit'"),
        ("solve portfolio.yaml --set options.metod=planned", "Did you mean 'method'"),
        ("solve portfolio.yaml --scenarios absent.csv", "absent.csv"),
        ("solve portfolio.yaml --output answer.pdf", ".csv, .xlsx, .html or .json"),
        ("solve portfolio.yaml --output absent/answer.csv", "does not exist"),
        ("solve portfolio.yaml --output ./returns.csv", "is an input"),
        ("solve portfolio.yaml --url nowhere --in-process", "drop --in-process"),
        ("solve portfolio.yaml --url nowhere", "not an address"),
        ("sweep portfolio.yaml --parameter limit --values 1;2", "first:last:count"),
        ("sweep portfolio.yaml --parameter limit --values 1:2:1", "count"),
        ("sweep portfolio.yaml --parameter limit --values nan", "finite"),
        ("sweep portfolio.yaml --parameter w --values 1", "not a number under"),
        ("example portfolo", "Did you mean 'portfolio'"),
        ("serve --port 0", "PORT"),
    ],
)
def test_bad_input_exits_with_2(portfolio, monkeypatch, words, message):
    monkeypatch.chdir(portfolio.parent)
    assert message in run(*words.split(), code=2).stderr


def test_the_commands_of_a_server(server, endless, monkeypatch):
    monkeypatch.setenv("TAILBOUND_URL", server.url)
    job = run("submit", endless).stdout.strip()
    until(lambda: answer("status", job)["progress"]["iterations"])
    assert "running" in run("status", job).stdout
    assert job in run("jobs", "--state", "running").stdout
    assert "still running" in run("result", job, "--no-wait", code=1).stderr
    assert answer("cancel", job)["state"] == "cancelled"
    assert answer("result", job, code=1)["status"] == "cancelled"
    assert [listed["id"] for listed in answer("jobs", "--limit", 1)["jobs"]] == [job]
    run("status", "no/such job", code=1)
    assert "Cannot reach" in run("jobs", "--url", f"http://127.0.0.1:{free_port()}", code=1).stderr


class Terminal:
    """A command whose standard error is a terminal, in a process group of its own."""

    def __init__(self, *words):
        screen, device = pty.openpty()
        self.shown = b""
        self.process = subprocess.Popen(
            [TAILBOUND, *words],
            stdout=subprocess.PIPE,
            stderr=device,
            env=os.environ | {"TERM": "xterm"},
            start_new_session=True,
        )
        os.close(device)
        Thread(target=self._watch, args=[screen], daemon=True).start()

    def _watch(self, screen):
        with suppress(OSError), open(screen, "rb", buffering=0) as stream:
            while text := stream.read(4096):
                self.shown += text


@pytest.mark.parametrize("where", ["ray", "server"])
def test_ctrl_c_prints_the_best_point_and_leaves_nothing(endless, server, where):
    terminal = Terminal("solve", endless, "--json", *["--url", server.url] * (where == "server"))
    process = terminal.process
    try:
        until(lambda: b" left" in terminal.shown or process.poll() is not None)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        result = json.loads(process.communicate(timeout=60)[0])
    finally:
        process.kill()
    assert (process.returncode, result["status"]) == (1, "cancelled")
    assert result["chains"][0]["iterations"] > 0 and b"Traceback" not in terminal.shown
    assert bool(children) == (where == "ray")
    until(lambda: not any(map(alive, children)), 10)


def test_the_demo_shows_both_methods(capsys):
    demo = runpy.run_path(Path(__file__).parents[2] / "examples/demo.py")
    before = set(psutil.Process().children())
    demo["main"](iterations=10**7)
    printed = capsys.readouterr().out
    assert "completed –" in printed and "optimal –" in printed and "adaptive  x = -0.19" in printed
    assert set(psutil.Process().children()) <= before
