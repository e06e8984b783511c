"""The folder for compiled code is used only if no other user could have written to it."""

import os

import pytest

from neurofri_hw.core import private_folder as module

pytestmark = pytest.mark.skipif(os.name != "posix", reason="a private folder needs POSIX owners")
private_folder = module.private_folder.__wrapped__
ANOTHER_USER = 54321


@pytest.fixture
def wanted(tmp_path, monkeypatch):
    """Where it would be made. There is no second choice."""
    (place := tmp_path.resolve() / "above" / "temporary").mkdir(0o755, parents=True)
    place.parent.chmod(0o755)
    monkeypatch.setenv("TMPDIR", str(place))
    monkeypatch.setattr(module, "TEMPORARY_FOLDERS", ())
    return place / f"neurofri-hw-{os.geteuid()}"


@pytest.mark.parametrize("mode", [0o755, 0o1777])
def test_it_is_made_for_its_owner_alone_and_found_again(wanted, mode):
    wanted.parent.chmod(mode)
    assert private_folder() == private_folder() == wanted and wanted.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(("level", "mode"), [(0, 0o777), (0, 0o770), (0, 0o755), (1, 0o777), (1, 0o775), (2, 0o757)])
def test_it_is_not_used_if_others_could_enter_or_replace_it(wanted, level, mode):
    wanted.mkdir(0o700)
    (wanted, *wanted.parents)[level].chmod(mode)
    assert private_folder() is None


@pytest.mark.parametrize("level", [0, 1])
def test_it_is_not_used_if_it_or_its_place_is_another_users(wanted, level):
    if os.geteuid():
        pytest.skip("only root can give a folder away")
    wanted.mkdir(0o700)
    os.chown((wanted, wanted.parent)[level], ANOTHER_USER, -1)
    assert private_folder() is None


@pytest.mark.parametrize("kind", ["link", "file"])
def test_a_link_or_a_file_in_its_place_is_passed_over(wanted, tmp_path, monkeypatch, kind):
    (other := tmp_path.resolve() / "other").mkdir(0o700)
    if kind == "link":
        wanted.symlink_to(other)
    else:
        wanted.touch(0o700)
    monkeypatch.setattr(module, "TEMPORARY_FOLDERS", [str(other)])
    assert private_folder() == other / wanted.name
