import pytest

from tests.streams import read


@pytest.fixture
def opened(tmp_path):
    """Reads these bytes as a file whose name says nothing of its format."""

    def write_and_read(data, **options):
        (tmp_path / "events.bin").write_bytes(data)
        return read(tmp_path / "events.bin", **options)

    return write_and_read
