"""The ready rig files: inside the package once installed, and at the top of a checkout."""

import os
from difflib import get_close_matches
from pathlib import Path

from neurofri_hw.core.errors import RigError
from neurofri_hw.recordings.output import check_free, create, writing

MOST_SUGGESTED = 3


def folder() -> Path:
    installed = Path(__file__).with_name("ready")
    return installed if installed.is_dir() else Path(__file__).parents[2] / "rigs"


def names() -> list[str]:
    return sorted(path.stem for path in folder().glob("*.toml"))


def file_of(rig: str | os.PathLike[str]) -> Path:
    """The file that a path or a ready rig's name stands for. The user's own comes first, even their copy of the rig.

    A missing `fan.toml` is not taken for the ready `fan`: it is likelier to be an edited copy in another folder.
    """
    name = os.fspath(rig)
    if name not in names():
        return Path(name)
    own = (path for path in (name, f"{name}.toml") if os.path.lexists(path) and not os.path.isdir(path))
    return Path(next(own, folder() / f"{name}.toml"))


def suggestion(wrong: str) -> str:
    """The remedy for a name that is no ready rig's."""
    stem = Path(wrong).name.lower().removesuffix(".toml")
    containing = [name for name in names() if stem in name.split("-")]
    close = [stem] if stem in names() else containing or get_close_matches(stem, names())
    if not close:
        return "`neurofri rigs` lists the ready rigs"
    return f"did you mean the ready rig {' or '.join(close[:MOST_SUGGESTED])}? `neurofri rigs` lists them all"


def summaries() -> dict[str, str]:
    """Each rig's name, and its first comment."""
    return {
        path.stem: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for path in sorted(folder().glob("*.toml"))
    }


def copy_to(target: Path, chosen: list[str], force: bool) -> list[Path]:
    """The rigs named, or all, with the data files that they refer to."""
    known, wanted = summaries(), [name.removesuffix(".toml") for name in chosen]
    if unknown := [name for name in wanted if name not in known]:
        raise RigError(f"there is no ready rig called {unknown[0]}; {suggestion(unknown[0])}")
    rigs = [folder() / f"{name}.toml" for name in wanted or known]
    texts = "".join(rig.read_text("utf-8") for rig in rigs)
    files = rigs + [path for path in sorted(folder().glob("*.csv")) if f'"{path.name}"' in texts]
    with writing(target):
        target.mkdir(parents=True, exist_ok=True)
    fresh = [
        path
        for path in files
        if not (target / path.name).is_file() or (target / path.name).read_bytes() != path.read_bytes()
    ]
    for path in fresh:
        check_free(target / path.name, force)
    for path in fresh:
        with create(target / path.name, force) as file:
            file.write(path.read_bytes())
    return [target / path.name for path in files]
