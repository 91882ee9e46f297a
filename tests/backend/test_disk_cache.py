"""A later process takes its executables from disk, and never a wrong one."""

import json
import os

import jax
import numpy as np
import pytest

from bridgejax.backend import compilation, disk_cache, executables, keys
from bridgejax.backend.fingerprints import digest, fingerprint, floats, is_portable
from bridgejax.errors import BridgeError
from tests.support import NOISE, key, run_python

JOB = """
import json, sys
import jax, numpy as np, bridgejax as bj
from bridgejax.backend.executables import Executable

made, compile = [], Executable._compile
Executable._compile = lambda *given: made.append(1) or compile(*given)
rho = float(sys.argv[1])

def build(p):  # with a call to LAPACK, which a restored program must find
    return bj.StateSpace(rho, jax.numpy.linalg.cholesky(p["var"].reshape(1, 1)), 1.0)

model = bj.Model(build, {"var": 1.0}, observables=["y"])
data = bj.datasets.us_macro()[["ffr"]].set_axis(["y"], axis=1)
known = bj.Posterior.at(model, {}, data)
paths = bj.forecast(jax.random.key(0), known, horizon=1, draws=256)["y"]
print(json.dumps([len(made), paths.mean() - rho * data["y"].iloc[-1], paths[0, 0]]))
"""


def job(folder, *arguments):
    environment = os.environ | {"BRIDGEJAX_CACHE": str(folder)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    return json.loads(run_python(JOB, *arguments, env=environment))


def test_a_second_process_compiles_nothing_unless_a_function_has_changed(tmp_path):
    made, noise, first = job(tmp_path, 0.5)
    assert made > 0
    assert job(tmp_path, 0.5) == [0, noise, first]
    made, same_noise, other = job(tmp_path, 0.9)
    assert made > 0 and other != first and same_noise == pytest.approx(noise)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BRIDGEJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(disk_cache, "_installation", lambda: "this one")
    monkeypatch.setattr(executables, "_jax_has_a_cache", lambda: False)
    return tmp_path / "executables"


def split_afresh(count):
    compilation._all_caches.cache_clear()
    ours = [jax.random.key_data(part) for part in keys.split(key(0), count)]
    expected = jax.random.key_data(jax.random.split(key(0), count))
    np.testing.assert_array_equal(ours, expected)


def test_it_is_private_and_mends_a_damaged_file(folder):
    split_afresh(3)
    (file,) = folder.iterdir()
    assert folder.stat().st_mode & 0o077 == file.stat().st_mode & 0o077 == 0
    file.write_bytes(file.read_bytes()[:-9])
    assert disk_cache.read(file) is None
    split_afresh(3)
    assert disk_cache.read(file) is not None


def test_nothing_is_kept_that_may_have_come_from_jaxs_own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BRIDGEJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(disk_cache, "_installation", lambda: "this one")
    split_afresh(3)  # the tests have that cache on
    assert not list((tmp_path / "executables").iterdir())


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    split_afresh(3)
    assert not list(folder.iterdir())


@pytest.mark.parametrize("setting", ["0", "/proc/not writable"])
def test_it_can_be_off_or_out_of_reach(folder, monkeypatch, setting):
    monkeypatch.setenv("BRIDGEJAX_CACHE", setting)
    assert disk_cache.file_for("a program") is None
    split_afresh(3)


def test_a_word_is_not_taken_for_a_folder(monkeypatch):
    monkeypatch.setenv("BRIDGEJAX_CACHE", "off")
    with pytest.raises(BridgeError, match="BRIDGEJAX_CACHE is 'off'"):
        disk_cache.file_for("a program")


def test_the_least_recently_used_go_first(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 2500)
    old, used, new = map(disk_cache.file_for, ("old", "used", "new"))
    for age, file in enumerate((used, old)):
        disk_cache.write(file, bytes(1000))
        os.utime(file, (age, age))
    disk_cache.read(used)
    disk_cache.write(new, bytes(1000))
    assert set(folder.iterdir()) == {used, new}


def test_sources_that_changed_after_the_import_switch_it_off(monkeypatch):
    monkeypatch.setattr(disk_cache, "_IMPORTED_AT", 0.0)
    assert disk_cache._installation.__wrapped__() is None


def test_only_what_another_process_can_know_is_portable():
    class Own:
        pass

    own = jax.extend.core.Primitive("own")
    own.def_abstract_eval(lambda x: x)
    assert is_portable(NOISE.digest) and is_portable(digest((keys.split, np.ones(2))))
    for data in (Own, Own(), lambda: 0, (1, digest(Own))):
        assert not is_portable(digest(data))
    for function in (own.bind, lambda x: jax.pure_callback(np.sin, x, x)):
        assert not is_portable(fingerprint(function, floats()))
