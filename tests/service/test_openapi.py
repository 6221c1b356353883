"""The schema is true: a short, seeded run of schemathesis. docs/rest.md has the long one."""

import subprocess
import sys
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

CONFIG = Path(__file__).with_name("schemathesis.toml")


def test_generated_requests_get_the_documented_answers(server, tmp_path):
    command = [Path(sys.executable).with_name("schemathesis"), "--config-file", CONFIG, "run"]
    options = ["--seed", "1", "--max-examples", "8", "--phases", "fuzzing"]
    ended = subprocess.run(
        [*command, f"{server.url}/openapi.json", *options],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stdout[-6000:] + ended.stderr


def test_the_schema_describes_problems_and_errors(server):
    schema = server.call("GET", "/openapi.json")
    submit = schema["paths"]["/v1/jobs"]["post"]
    assert set(submit["requestBody"]["content"]) == {"application/json", "application/yaml"}
    assert set(submit["responses"]["422"]["content"]) == {"application/problem+json"}
    assert "subject_to" in schema["components"]["schemas"]["ProblemSpec"]["properties"]


@pytest.mark.parametrize("value", [1, [1, 2], {"dataset": "0123456789abcdef"}, {"A": 1, "B": 2}])
def test_each_form_of_data_fits_the_schema(server, value):
    components = server.call("GET", "/openapi.json")["components"]
    form = {"$ref": "#/components/schemas/ProblemSpec", "components": components}
    problem = {"variables": {"x": {}}, "data": {"c": value}, "minimize": "x"}
    Draft202012Validator(form).validate(problem)


def test_wrong_paths_and_methods_get_problem_details(server):
    assert server.call("GET", "/v1/job", 404)["status"] == 404
    response = server.http.put("/v1/jobs")
    assert (response.json()["status"], response.headers["Allow"]) == (405, "GET, POST")


def test_all_that_the_server_has_stored_fits_the_schema(server):
    schema = server.call("GET", "/openapi.json")

    def checked(route, id=""):
        response = server.http.get(route.format(id=id))
        documented = schema["paths"][route]["get"]["responses"][str(response.status_code)]
        form = documented["content"][response.headers["Content-Type"]]["schema"]
        Draft202012Validator(form | {"components": schema["components"]}).validate(response.json())
        return response.json()

    loose = "variables: {x: {lower: 0, upper: .inf, labels: [1], size: 1}}\nminimize: sum(x)"
    server.result(server.call("POST", "/v1/jobs", 202, content=loose)["id"])
    checked("/v1/datasets"), checked("/v1/sweeps")
    for job in checked("/v1/jobs")["jobs"]:
        for part in ("result", "history", "problem"):
            checked(f"/v1/jobs/{{id}}/{part}", job["id"])
