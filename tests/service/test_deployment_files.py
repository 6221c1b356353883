"""The compose file and the manifests against their schemas, and against what we promise."""

import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from tailbound_service.settings import Settings

TOP = Path(__file__).parents[2]
COMPOSE = TOP / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]
RESOURCES = [
    resource
    for path in sorted((TOP / "deploy/kubernetes").glob("*.yaml"))
    for resource in yaml.safe_load_all(path.read_text())
]
KINDS = {resource["kind"]: resource for resource in RESOURCES}
CLUSTER = KINDS["RayCluster"]["spec"]
(API,) = KINDS["Deployment"]["spec"]["template"]["spec"]["containers"]
PODS = [
    {"apiVersion": "v1", "kind": "PodTemplate", "metadata": {"name": "ray"}}
    | {"template": group["template"]}
    for group in (CLUSTER["headGroupSpec"], *CLUSTER["workerGroupSpecs"])
]


def test_the_compose_file_fits_its_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    ended = subprocess.run([*check, COMPOSE], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr


@pytest.mark.parametrize(
    "resource",
    [each for each in RESOURCES + PODS if each["kind"] != "RayCluster"],
    ids=lambda resource: resource["kind"],
)
def test_a_manifest_fits_its_schema(resource):
    kubernetes_validate.validate(resource, "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(resource | {"speck": {}}, "1.33", strict=True)


def test_only_the_api_is_published_and_secrets_are_required():
    assert [name for name, service in SERVICES.items() if "ports" in service] == ["api", "api-2"]
    assert SERVICES["api"]["environment"]["TAILBOUND_TOKEN"].startswith("${TAILBOUND_TOKEN:?")
    for name, service in SERVICES.items():
        secret = "POSTGRES_PASSWORD" if name == "postgres" else "RAY_AUTH_TOKEN"
        assert service["environment"][secret].startswith(f"${{{secret}:?")
        assert {"restart", "healthcheck", "shm_size"} <= set(service)


def test_every_variable_is_a_setting():
    names = {*SERVICES["api"]["environment"], *(entry["name"] for entry in API["env"])}
    ours = {name.removeprefix("TAILBOUND_").lower() for name in names if "TAILBOUND" in name}
    assert "database_url" in ours and ours <= set(Settings.model_fields)


def test_the_servers_share_a_database_and_a_folder():
    first, second = SERVICES["api"], SERVICES["api-2"]
    assert first | {"ports": second["ports"]} == second and first["ports"] != second["ports"]
    assert KINDS["Deployment"]["spec"]["replicas"] == 2
    assert KINDS["PersistentVolumeClaim"]["spec"]["accessModes"] == ["ReadWriteMany"]


@pytest.mark.parametrize(("given", "flags"), [("", []), ("500", ["--object-store-memory=500"])])
def test_ray_sizes_its_object_store_unless_it_is_told(given, flags):
    script = SERVICES["worker"]["command"][-1].replace("$$", "$").replace("exec ray", "echo")
    words = subprocess.check_output(["sh", "-c", script], env={"OBJECT_STORE_BYTES": given})
    assert [word for word in words.decode().split() if "object-store" in word] == flags


def test_the_api_asks_for_as_many_workers_as_the_cluster_can_grow_to():
    (group,) = CLUSTER["workerGroupSpecs"]
    cores = int(group["template"]["spec"]["containers"][0]["resources"]["limits"]["cpu"])
    assert {"name": "TAILBOUND_WORKERS", "value": str(cores * group["maxReplicas"])} in API["env"]
