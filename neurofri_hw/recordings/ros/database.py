"""ROS 2's SQLite files.

Ref: rosbag2_storage_sqlite3 in github.com/ros2/rosbag2. Its "resilient" preset writes through a write-ahead log.
"""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from neurofri_hw.recordings.file_source import FileSource, open_file
from neurofri_hw.recordings.ros.layout import journals_of
from neurofri_hw.recordings.ros.storage import MISSING, Storage, Stored, scratch_copy


class Database(Storage):
    form = "ROS 2 database"

    def __init__(self, path: Path, bag: FileSource, resources: ExitStack) -> None:
        super().__init__(path, bag, resources)
        # The source may be opened in one thread and read in another, though never in two at once.
        self._database = sqlite3.connect(self._address(), uri=True, check_same_thread=False)
        resources.enter_context(closing(self._database))
        # With this, SQLite opens a file that has fewer pages than its header says, as a killed recorder leaves it.
        self._database.execute("PRAGMA writable_schema = ON")
        tables = {name for (name,) in self._database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
        if not {"topics", "messages"} <= tables:
            raise bag.error("this SQLite database has no tables of topics and messages; name a ROS 2 bag")
        (page,) = self._database.execute("PRAGMA page_size").fetchone()
        if path.stat().st_size % page:
            raise ValueError("it ends inside a page")  # SQLite would fill that page with zeros
        rows = self._database.execute("SELECT id, name, type FROM topics")
        self._by_id = {key: (str(name), str(message_type)) for key, name, message_type in rows}
        self.topics = set(self._by_id.values())

    def _address(self) -> str:
        """SQLite writes beside a database to read its journal, even when read-only. So it is given a copy of both."""
        journals = journals_of(self.path)
        if not journals:
            return f"{self.path.absolute().as_uri()}?immutable=1"
        self._bag.warn("its recorder has not closed the database; the messages that it committed were read")
        with scratch_copy(self.path, self._resources) as copy:
            for ending, original in ({"": self.path} | journals).items():
                with open_file(original) as source, open(f"{copy}{ending}", "wb") as target:
                    shutil.copyfileobj(source, target)
        return copy.as_uri()

    def messages(self, topic: str) -> Iterator[Stored | None]:
        places, rows, damage = [], 0, None
        try:  # the table itself is scanned, since a killed recorder may leave its index behind it
            for row, key, logged in self._database.execute("SELECT id, topic_id, timestamp FROM messages NOT INDEXED"):
                rows += 1
                if key not in self._by_id or self._by_id[key][0] == topic:
                    places.append((int(logged), row, key))
            (listed,) = self._database.execute("SELECT count(*) FROM messages").fetchone()
            if rows < listed:
                self._bag.warn(MISSING, listed - rows)
        except sqlite3.DatabaseError as error:
            damage = error
        for done, (logged, row, key) in enumerate(sorted(places), 1):
            self.progress = done / len(places)
            if key in self._by_id:
                (data,) = self._database.execute("SELECT data FROM messages WHERE id = ?", (row,)).fetchone()
                yield Stored(self._by_id[key][1], True, logged, memoryview(data).tobytes())
            else:
                self._bag.warn("messages of no known topic were left out, so the file is damaged", 1)
                yield None
        if damage:
            raise damage
