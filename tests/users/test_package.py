"""What an installed Tailbound holds and exposes."""

import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

import tailbound

ROOT = Path(__file__).parents[2]
PACKAGES = [ROOT / "tailbound", *ROOT.glob("*/tailbound_*/")]
SLOW_TO_IMPORT = {"numpy", "scipy", "numba", "polars", "pandas", "plotly", "ray", "fastapi"}


def imported_by(code):
    script = f"import sys\ntry: {code}\nfinally: print(*sys.modules, file=sys.stderr)"
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return set(ended.stderr.split())


def test_the_public_names():
    functions = {"solve", "evaluate", "plan", "sweep", "read_smps"}
    classes = {"Client", "Evaluation", "Result", "Plan", "Frontier", "Interrupted"}
    errors = {"TailboundError", "InvalidInput", "SolveFailed", "NumericalError", "ServiceError"}
    assert set(tailbound.__all__) == functions | classes | errors
    assert all(getattr(tailbound, name).__name__ == name for name in tailbound.__all__)
    assert all(issubclass(getattr(tailbound, name), tailbound.TailboundError) for name in errors)
    with pytest.raises(AttributeError):
        _ = tailbound.solver


def test_the_root_loads_no_models_and_no_views():
    assert not imported_by("import tailbound") & (SLOW_TO_IMPORT | {"pydantic", "rich", "cvxpy"})


def test_help_loads_nothing_slow():
    code = "from tailbound_api.cli import app; app(['solve', '--help'])"
    assert not imported_by(code) & (SLOW_TO_IMPORT | {"httpx"})


def test_the_client_loads_no_solver():
    assert imported_by("import tailbound; tailbound.Client") & SLOW_TO_IMPORT == {"numpy"}


def test_the_library_loads_no_server():
    assert not imported_by("import tailbound; tailbound.solve") & {
        "ray",
        "fastapi",
        "plotly",
        "cvxpy",
    }


def test_the_cvxpy_solver_says_what_it_needs():
    code = "import sys; sys.modules['cvxpy'] = None; import tailbound.cvxpy"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ended.stderr.endswith("tailbound.cvxpy needs CVXPY: pip install cvxpy\n")


def test_the_wheel_holds_every_file_of_every_package(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    needed = {
        path.relative_to(package.parent).as_posix()
        for package in PACKAGES
        for path in package.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert shipped == needed
    for part in ("migrations/versions/", "index.html", "examples/returns.csv", "py.typed"):
        assert any(part in name for name in shipped), part
