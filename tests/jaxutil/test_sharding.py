"""Sharded fits equal one device's, and exchange nothing that grows with the groups."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from support.quick import QUICK_FLAGS

pytestmark = pytest.mark.timeout(900)
PROGRAM = Path(__file__).parents[1] / "support" / "sharded.py"
M, D, K = 4000, 3, 3
CLUSTER_SUMS = K * (D + 2) ** 2
# Each method, and the most numbers that it may exchange at once. `kmeans` also fetches the sums of
# 16 groups that it might move, `svt` has a d×d factor from each device, and `local` needs them all.
LIMITS = {
    "individual": 1,
    "collective": D * D,
    "em": CLUSTER_SUMS,
    "mixed": CLUSTER_SUMS,
    "kmeans": 16 * (D + 2) ** 2,
    "svt": 4 * D * D,
    "local": float("inf"),
}


def start(*arguments):
    command = [sys.executable, PROGRAM, *map(str, arguments)]
    # gRPC would otherwise send even loopback traffic to a proxy, where one is set.
    variables = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    variables.setdefault("XLA_FLAGS", QUICK_FLAGS)
    return subprocess.Popen(
        command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=800) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return [json.loads(output.splitlines()[-1]) for output, _ in outputs]


def check(report, names, n_devices):
    assert list(report) == names
    for name, found in report.items():
        assert found["gap"] < 1e-8, name
        assert found["statuses"] == [0, 0], name
        assert found["exchanged"] <= LIMITS[name], name
        assert found["exchanged"] > 0 or name == "individual"
        assert found["rows_held"] == M // n_devices or name == "collective"


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("explicit", ["individual", "collective"]),
        pytest.param("explicit", list(LIMITS)[2:], marks=pytest.mark.exhaustive),
        pytest.param("automatic", ["collective", "em", "svt"], marks=pytest.mark.exhaustive),
    ],
)
def test_four_devices(kind, names):
    (report,) = finish(start("devices", kind, *names))
    check(report, names, 4)


def in_two_processes(job, *arguments):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    return finish(*(start(job, port, rank, *arguments) for rank in range(2)))


@pytest.mark.exhaustive
def test_two_processes_on_loopback():
    names = ["collective", "em", "kmeans", "mixed", "svt"]
    for report in in_two_processes("process", *names):
        check(report, names, 2)


@pytest.mark.exhaustive
def test_arguments_that_differ_between_processes_are_refused_in_both():
    for report in in_two_processes("mistakes"):
        *values, shapes = report["errors"]
        assert all("not sharded differs" in str(error) for error in values), values
        assert "different shapes" in shapes
        assert report["gap"] < 1e-10


@pytest.mark.exhaustive
def test_a_sharded_gradient_equals_one_devices():
    assert finish(start("gradient"))[0] < 1e-6
