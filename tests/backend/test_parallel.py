"""Several devices and hosts.

Every run is a subprocess with a time limit, because a fault here is a hang.
"""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.support import ROOT, run_python

JOB = """
import json, sys, jax
from tests import conftest
{setup}
import numpy as np, bridgejax as bj
from bridgejax.smc import driver
from tests.support import NOISE, NOISE_DATA, key

def job(mesh, checkpoint=None):
    options = dict(mesh=mesh, progress=False, sampler=bj.SMC(stages=4, moves=2))
    posterior = bj.estimate(
        key(0), NOISE, NOISE_DATA, particles=301, checkpoint=checkpoint, **options
    )
    updated = bj.update(key(1), posterior, NOISE_DATA + 0.1, **options)
    options = dict(horizon=2, draws=77, mesh=mesh, update_parameters=False)
    paths = bj.forecast(key(2), updated, bj.path("y", 1).equals(2.0), **options).paths
    evidence = [posterior.log_evidence, updated.log_evidence]
    return [*evidence, *updated.params["sd"][::50], *paths[::20, 1, 0]]

def mesh_of(count):
    return jax.make_mesh((count,), ("x",), devices=jax.devices()[:count])
"""

ON_EVERY_MESH = """
checkpoint = sys.argv[1]
step = driver.step
def interrupted(key, state, *rest):
    if state.phi > 0.2:
        raise KeyboardInterrupt
    return step(key, state, *rest)
driver.step = interrupted
try:
    job(mesh_of(2), checkpoint)
except KeyboardInterrupt:
    driver.step = step
    results = [job(None), job(mesh_of(1)), job(mesh_of(2)), job(mesh_of(4))]
    resumed = job(mesh_of(4), checkpoint)
    print(json.dumps([*results, resumed]))
"""

JOIN_TWO_PROCESSES = """
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(
    "127.0.0.1:29500", 2, int(sys.argv[1]), cluster_detection_method="deactivate"
)
"""

WRITE_RESULT = """
with open(sys.argv[2] + sys.argv[1], "w") as file:
    json.dump(job(mesh_of(2)), file)
"""

BRING_UP_LOOPBACK = """
import fcntl, socket, struct
SIOCSIFFLAGS, UP_AND_RUNNING = 0x8914, 0x41
request = struct.pack("16sH22x", b"lo", UP_AND_RUNNING)
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, request)
"""

LAUNCH_TWO_PROCESSES = """
import subprocess, sys
socket.sethostname("localhost")
script, output = sys.argv[1:]
runs = [subprocess.Popen([sys.executable, script, rank, output]) for rank in "01"]
try:
    sys.exit(max(abs(run.wait(200)) for run in runs))
finally:
    for run in runs:
        run.kill()
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    job = JOB.format(setup='jax.config.update("jax_num_cpu_devices", 4)')
    checkpoint = tmp_path_factory.mktemp("mesh") / "checkpoint"
    return json.loads(run_python(job + ON_EVERY_MESH, checkpoint))


@pytest.mark.long
def test_results_do_not_depend_on_the_mesh_and_a_checkpoint_moves_between_meshes(
    results,
):
    for other in results[1:]:
        np.testing.assert_allclose(other, results[0], rtol=1e-8)


def isolated_python():
    """The command that runs Python in a new network namespace. Skips if none can."""
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    command = ["unshare", "--net", "--uts", *as_root, sys.executable]
    if shutil.which("unshare"):
        trial = subprocess.run(
            [*command, "-c", BRING_UP_LOOPBACK], capture_output=True, check=False
        )
        if trial.returncode == 0:
            return command
    pytest.skip("a network namespace cannot be made here")


@pytest.mark.long
def test_two_processes_on_loopback(results, tmp_path):
    """A new network namespace has only a loopback device, which the test brings up."""
    python = isolated_python()
    script = tmp_path / "job.py"
    script.write_text(JOB.format(setup=JOIN_TWO_PROCESSES) + WRITE_RESULT)
    launcher = BRING_UP_LOOPBACK + LAUNCH_TWO_PROCESSES
    env = {
        name: value for name, value in os.environ.items() if "proxy" not in name.lower()
    }
    done = subprocess.run(
        [*python, "-c", launcher, script, tmp_path / "out"],
        env=env | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=420,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    for rank in "01":
        result = json.loads((tmp_path / f"out{rank}").read_text())
        np.testing.assert_allclose(result, results[0], rtol=1e-8)
