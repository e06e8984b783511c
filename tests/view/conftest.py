import pytest


@pytest.fixture
def decoded(cli, tmp_path):
    """What `neurofri decode` makes of a file with a rig's text: its CSV and its summary."""
    known = {}

    def decode(source, rig_text):
        if (source, rig_text) not in known:
            (tmp_path / "decoded.toml").write_text(rig_text, "utf-8")
            ran = cli("decode", source, "--rig", "decoded.toml", "--format", "csv")
            lines = [line for line in ran.err.splitlines() if not line.startswith(("note: ", "warning: "))]
            known[source, rig_text] = ran.out, "\n".join(lines)
        return known[source, rig_text]

    return decode
