"""The ready rig files: inside the package once installed, and at the top of a checkout."""

from pathlib import Path

from neurofri_hw.core.errors import RigError
from neurofri_hw.recordings.output import check_free, create, writing


def folder() -> Path:
    installed = Path(__file__).with_name("ready")
    return installed if installed.is_dir() else Path(__file__).parents[2] / "rigs"


def summaries() -> dict[str, str]:
    """Each rig's name, and its first comment."""
    return {
        path.stem: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for path in sorted(folder().glob("*.toml"))
    }


def copy_to(target: Path, names: list[str], force: bool) -> list[Path]:
    """The rigs named, or all, with the data files that they refer to."""
    known, wanted = summaries(), [name.removesuffix(".toml") for name in names]
    if unknown := [name for name in wanted if name not in known]:
        raise RigError(f"there is no ready rig called {unknown[0]}; `neurofri rigs` lists them")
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
