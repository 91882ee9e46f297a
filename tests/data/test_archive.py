"""Saved files that are damaged although their checksums are right."""

import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax.data import archive
from tests.support import ROOT

FORECAST = ROOT / "tests" / "fixtures" / "forecast-v1.bjx"
with zipfile.ZipFile(FORECAST) as file:
    MEMBERS = {name: file.read(name) for name in file.namelist()}
CONTENT = json.loads(MEMBERS["manifest.json"])["content"]
PATHS = CONTENT["paths"]["__array__"]
CONDITION = "arrays/8.npy"


@pytest.fixture(scope="module")
def load_with(tmp_path_factory):
    def load_with(changed):
        path = tmp_path_factory.getbasetemp() / "changed.bjx"
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
            for name, content in (MEMBERS | changed).items():
                file.writestr(name, content)
        return bj.load(path)

    return load_with


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def test_a_file_that_was_compressed_again_loads(load_with):
    np.testing.assert_array_equal(load_with({}).paths, bj.load(FORECAST).paths)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"3), }", b"3 , }"),
        (b"(16, 3, 3), }" + b" " * 12, b"(16000000000000, 3, 3), }"),
        (b"(16, 3, 3)", b"(15, 3, 3)"),
        (b"<f8", b"<U0"),
        (b"<f8", b"<f4"),
    ],
)
def test_a_damaged_header_is_named(load_with, old, new):
    with pytest.raises(bj.DataError, match=f"damaged.*header of {PATHS}"):
        load_with({PATHS: MEMBERS[PATHS].replace(old, new, 1)})


@given(st.integers(0, 127), st.integers(0, 255))
def test_any_change_to_a_header_loads_or_is_a_data_error(load_with, place, byte):
    content = bytearray(MEMBERS[PATHS])
    content[place] = byte
    try:
        loaded = load_with({PATHS: bytes(content)})
    except bj.DataError:
        return
    assert loaded.paths.shape == (16, 3, 3)


@pytest.mark.parametrize("name", sorted(MEMBERS.keys() - {"manifest.json", CONDITION}))
def test_an_array_of_another_length_is_refused(load_with, name):
    array = np.load(io.BytesIO(MEMBERS[name]))
    with pytest.raises(bj.DataError, match=r"damaged.*(has shape|differ in length)"):
        load_with({name: npy(array[:-1])})


def test_inflation_is_refused_unread(load_with, monkeypatch):
    monkeypatch.setattr(archive, "MOST_INFLATED_BYTES", 10**5)
    with pytest.raises(bj.DataError, match="would inflate to 1 MB"):
        load_with({PATHS: npy(np.zeros(2**17))})
    monkeypatch.setattr(archive, "MOST_MANIFEST_BYTES", 100)
    with pytest.raises(bj.DataError, match="manifest would inflate"):
        load_with({})


@pytest.mark.parametrize(
    "fields",
    [
        {"states": CONTENT["paths"]},
        {"params": {}},
        {"params": []},
        {"paths": "none"},
        {"posterior": CONTENT["posterior"] | {"data": None}},
        {"posterior": CONTENT["posterior"] | {"log_evidence": "high"}},
    ],
)
def test_a_manifest_of_the_wrong_form_is_damage(load_with, fields):
    manifest = json.loads(MEMBERS["manifest.json"]) | {"content": CONTENT | fields}
    with pytest.raises(bj.DataError, match="damaged"):
        load_with({"manifest.json": json.dumps(manifest)})
