import pytest

import bridgejax as bj


@pytest.fixture
def read(tmp_path):
    """Write a model, and any other files by their names, and read it."""

    def read(text, files=None, **options):
        for name, content in {"m.mod": text, **(files or {})}.items():
            encoded = content if isinstance(content, bytes) else content.encode()
            (tmp_path / name).write_bytes(encoded)
        return bj.read_mod(tmp_path / "m.mod", **options)

    return read
