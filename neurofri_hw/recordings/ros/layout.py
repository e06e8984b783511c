"""Which files make up a bag that is named by its folder, by its metadata.yaml, or by one of its parts.

Ref: SequentialWriter in github.com/ros2/rosbag2. It numbers the parts NAME_0, NAME_1 and so on, and writes
metadata.yaml only when it closes the bag.
"""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from neurofri_hw.core.errors import RecordingError

METADATA, METADATA_KEY = "metadata.yaml", "rosbag2_bagfile_information"
ROS1, MCAP, SQLITE, ZSTD = b"#ROSBAG", b"\x89MCAP", b"SQLite format 3", b"(\xb5/\xfd"  # how such files begin
MAGIC_BYTES = 16
LARGEST_METADATA = 16 << 20
_PART = re.compile(r"(?P<bag>[^.].*?)(?:_(?P<number>[0-9]{1,9}))?\.(?P<kind>db3|mcap|bag)(?:\.zstd?|\.active)?", re.S)


class Metadata(NamedTuple):
    parts: list[Path]  # in order; some may be missing
    counts: dict[tuple[str, str], int]  # of messages, for each topic's name and type


class PartName(NamedTuple):
    bag: str
    kind: str
    number: int  # -1 for none


def is_metadata(head: bytes) -> bool:
    """An editor may have put a byte-order mark, a comment or YAML's three dashes before its one key."""
    return bool(re.match(rb"(?:\xef\xbb\xbf)?(?:(?:#[^\n]*|---\r?|\r?)\n){0,9}" + METADATA_KEY.encode(), head))


def is_bag(head: bytes) -> bool:
    """From a file's first bytes."""
    if head.startswith(ZSTD):
        import zstandard

        with suppress(zstandard.ZstdError):
            head = zstandard.ZstdDecompressor().stream_reader(head).read(MAGIC_BYTES)
    return head.startswith((ROS1, MCAP, SQLITE)) or is_metadata(head)


def part_name(path: Path) -> PartName | None:
    found = _PART.fullmatch(path.name)
    return PartName(found["bag"], found["kind"], int(found["number"] or -1)) if found else None


def parts_in(folder: Path) -> dict[PartName, Path]:
    """In order of their numbers. Of a part that is there both packed and unpacked, the unpacked file."""
    try:
        paths = sorted(folder.iterdir(), reverse=True)
    except OSError:
        return {}
    return dict(sorted({name: path for path in paths if (name := part_name(path)) and os.path.isfile(path)}.items()))


def numbered_like(path: Path) -> dict[int, Path]:
    """The other files whose names differ from this one's only in the number at the end."""
    own = part_name(path)
    if own is None or own.number < 0:
        return {}
    parts = parts_in(path.parent).items()
    return {name.number: part for name, part in parts if name[:2] == own[:2] and name.number not in (own.number, -1)}


def unlisted_parts(folder: Path) -> dict[int, Path]:
    """By number, the parts of the one bag in a folder that has no metadata to list them."""
    parts = parts_in(folder)
    if not parts:
        raise RecordingError(f"{folder}: not an ordinary file, nor a folder that holds a ROS bag; name a file in it")
    if len({(name.bag, name.kind, name.number < 0) for name in parts}) > 1:
        names = ", ".join(path.name for path in parts.values())[:200]
        raise RecordingError(f"{folder}: the folder holds several ROS bags; name one of {names}")
    return {name.number: path for name, path in parts.items()}


def read_metadata(path: Path, yaml: Any) -> Metadata | None:
    """None if it is empty or damaged. `yaml` is the module ruamel.yaml."""
    with suppress(Exception), path.open("rb") as file:  # the parser may raise anything
        facts = yaml.YAML(typ="safe").load(file.read(LARGEST_METADATA))[METADATA_KEY]
        present = parts_in(path.parent)
        # Before version 4, a path began with the name that the folder then had.
        listed = [path.parent / re.split(r"[/\\]", name)[-1] for name in facts["relative_file_paths"]]
        parts = [
            present.get(name, part) if not part.exists() and (name := part_name(part)) else part for part in listed
        ]
        counts = {
            (str(one["topic_metadata"]["name"]), str(one["topic_metadata"]["type"])): int(one["message_count"])
            for one in facts["topics_with_message_count"]
        }
        return Metadata(list(dict.fromkeys(parts)), counts)
    return None


def journals_of(database: Path) -> dict[str, Path]:
    """By their endings, the files in which SQLite holds changes that the database itself may lack."""
    beside = {ending: Path(f"{database.resolve()}{ending}") for ending in ("-wal", "-journal")}
    return {ending: path for ending, path in beside.items() if os.path.isfile(path) and path.stat().st_size}


def files_of(path: Path) -> list[Path]:
    """Every file that reading `path` may take events from. For most recordings, that is the file alone."""
    folder = path if os.path.isdir(path) else path.parent if path.name == METADATA else None
    files = [path] if folder is None else [*parts_in(folder).values(), folder / METADATA]
    return [one for file in files if os.path.isfile(file) for one in (file, *journals_of(file).values())]
