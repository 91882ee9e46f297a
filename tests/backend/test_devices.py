"""Several devices and hosts. Every run is a subprocess with a time limit, because a fault here is a hang."""

import json
import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bridgejax as bj
from bridgejax.backend import parallel
from tests.support import NOISE_DATA, ROOT, key, run_python

JOB = """
import json, sys, jax
from tests import conftest
{setup}
import numpy as np, bridgejax as bj
from bridgejax.smc import driver
from tests.support import NOISE, NOISE_DATA, key

def job(mesh, checkpoint=None):
    options = dict(mesh=mesh, progress=False, sampler=bj.SMC(stages=4, moves=2))
    posterior = bj.estimate(key(0), NOISE, NOISE_DATA, particles=301, checkpoint=checkpoint, **options)
    updated = bj.update(key(1), posterior, NOISE_DATA + 0.1, **options)
    options = dict(horizon=2, draws=77, mesh=mesh, update_parameters=False)
    paths = bj.forecast(key(2), updated, bj.path("y", 1).equals(2.0), **options).paths
    return [posterior.log_evidence, updated.log_evidence, *updated.params["sd"][::50], *paths[::20, 1, 0]]

def mesh_of(count):
    return jax.make_mesh((count,), ("x",), devices=jax.devices()[:count])
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    body = """
step = driver.step
def interrupted(key, state, *rest):
    if state.phi > 0.2:
        raise KeyboardInterrupt
    return step(key, state, *rest)
driver.step = interrupted
try:
    job(mesh_of(2), sys.argv[1])
except KeyboardInterrupt:
    driver.step = step
    print(json.dumps([job(None), job(mesh_of(1)), job(mesh_of(2)), job(mesh_of(4)), job(mesh_of(4), sys.argv[1])]))
"""
    code = JOB.format(setup='jax.config.update("jax_num_cpu_devices", 4)') + body
    return json.loads(run_python(code, tmp_path_factory.mktemp("mesh") / "checkpoint"))


def test_results_do_not_depend_on_the_mesh_and_a_checkpoint_moves_between_meshes(
    results,
):
    for other in results[1:]:
        np.testing.assert_allclose(other, results[0], rtol=1e-8)


def test_two_processes_on_loopback(results, tmp_path):
    """A new network namespace has only a loopback device, which the test brings up."""
    bring_up = "import fcntl, socket, struct; fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41))"
    isolate = (
        [
            "unshare",
            "--net",
            "--uts",
            *([] if os.geteuid() == 0 else ["--map-root-user"]),
        ]
        if shutil.which("unshare")
        else []
    )
    if (
        not isolate
        or subprocess.run(
            [*isolate, sys.executable, "-c", bring_up], capture_output=True, check=False
        ).returncode
    ):
        pytest.skip("a network namespace cannot be made here")
    setup = (
        'jax.config.update("jax_cpu_collectives_implementation", "gloo")\n'
        'jax.distributed.initialize("127.0.0.1:29500", 2, int(sys.argv[1]), cluster_detection_method="deactivate")'
    )
    (tmp_path / "job.py").write_text(
        JOB.format(setup=setup)
        + "open(sys.argv[2] + sys.argv[1], 'w').write(json.dumps(job(mesh_of(2))))"
    )
    launcher = f"""{bring_up}
import subprocess, sys
socket.sethostname("localhost")
runs = [subprocess.Popen([sys.executable, "{tmp_path}/job.py", rank, "{tmp_path}/out"]) for rank in "01"]
try:
    sys.exit(max(abs(run.wait(200)) for run in runs))
finally:
    [run.kill() for run in runs]
"""
    env = {
        name: value for name, value in os.environ.items() if "proxy" not in name.lower()
    } | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [*isolate, sys.executable, "-c", launcher],
        env=env,
        capture_output=True,
        text=True,
        timeout=420,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    for rank in "01":
        np.testing.assert_allclose(
            json.loads((tmp_path / f"out{rank}").read_text()), results[0], rtol=1e-8
        )


def test_lapack_is_never_batched_on_the_cpu():
    def chunk(function):
        return parallel._chunk_size(jax.make_jaxpr(function)(jnp.eye(30)).jaxpr, 4096)

    assert chunk(jnp.linalg.inv) == 1 and chunk(lambda m: m @ m) == 128


def test_one_model_in_both_precisions_with_numpy_constants():
    loading = np.array([[0.1]])
    model = bj.Model(
        lambda p: bj.StateSpace(0.0, p["sd"] * loading, 1.0),
        {"sd": bj.priors.gamma(10.0, 1.0)},
        observables=["y"],
    )
    with jax.enable_x64(False):
        assert bj.log_likelihood(model, {"sd": 10.0}, NOISE_DATA).dtype == jnp.float32
    expected = -np.sum(NOISE_DATA["y"] ** 2 + np.log(2 * np.pi)) / 2
    assert bj.log_likelihood(model, {"sd": 10.0}, NOISE_DATA) == pytest.approx(
        expected, rel=1e-14
    )
    with pytest.raises(bj.ModelError, match=r"must be a jax\.sharding\.Mesh"):
        bj.estimate(key(0), model, NOISE_DATA, mesh=2)


def test_a_recomputed_branch_does_not_set_the_chunk_size():
    def large(matrix):
        return jnp.sin(jnp.broadcast_to(matrix, (128, 32, 32))).sum()

    jaxprs = (
        jax.make_jaxpr(function)(jnp.eye(32)).jaxpr
        for function in (large, jax.checkpoint(large))
    )
    assert [parallel._chunk_size(jaxpr, 4096) for jaxpr in jaxprs] == [1, 32]
