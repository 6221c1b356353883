"""How the folder first_schema was made. It stands for old data: never remake it after a release.

PYTHONPATH=tests python tests/service/make_first_schema.py
"""

import shutil
import tempfile
from pathlib import Path

from serving import Server, until
from workloads import EXPOSURE, LOSSES, planned

TARGET = Path(__file__).with_name("first_schema")
LONG = planned(400_000_000)

with tempfile.TemporaryDirectory() as parent:
    with Server(Path(parent, "data"), workers=1) as server:
        dataset = server.upload("losses.csv", LOSSES)["id"]
        server.solve(EXPOSURE, dataset=dataset)
        sweep = {"problem": EXPOSURE | {"name": "swept"}, "parameter": "limit", "values": [5, 20]}
        sweep = server.call("POST", f"/v1/sweeps?dataset={dataset}", 202, json=sweep)
        server.ended(f"/v1/sweeps/{sweep['id']}")
        server.solve(LONG | {"name": "undisturbed"})
        job = server.submit(LONG | {"name": "interrupted"})
        until(lambda: (server.data_dir / "checkpoints" / job).exists())
    assert (server.data_dir / "checkpoints" / job).exists(), "the job ended too soon"
    shutil.rmtree(TARGET, ignore_errors=True)
    shutil.copytree(server.data_dir, TARGET, ignore=shutil.ignore_patterns("lock"))
