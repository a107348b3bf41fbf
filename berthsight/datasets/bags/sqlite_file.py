"""ROS 2's SQLite files, whole or not."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path

from berthsight.datasets.bags.records import LARGEST_MESSAGE_BYTES, Channel, Stored, too_large

SQLITE_MAGIC = b"SQLite format 3\0"


class SqliteFile:
    def __init__(self, path: Path, name: Path) -> None:
        # A recorder that was killed leaves its last messages in a journal beside the file.
        journal = path.with_name(f"{path.name}-wal")
        self.whole = not (journal.is_file() and journal.stat().st_size)
        self._name, self._address = name, f"{path.resolve().as_uri()}?{'immutable=1' if self.whole else 'mode=ro'}"
        self._channels: dict[int, Channel] = {}
        definitions: dict[str, str] = {}
        try:
            with closing(self._connected()) as database:
                with suppress(sqlite3.Error):  # Bags from before Iron have none.
                    query = "SELECT topic_type, encoded_message_definition FROM message_definitions WHERE encoding = ?"
                    definitions = dict(database.execute(query, ("ros2msg",)))
                for key, topic, kind in database.execute("SELECT id, name, type FROM topics"):
                    self._channels[key] = Channel(topic, kind, False, definitions.get(kind, ""))
                used = {key for (key,) in database.execute("SELECT DISTINCT topic_id FROM messages")}
        except sqlite3.Error:
            self.whole, used = False, set(self._channels)
        self.channels = [channel for key, channel in self._channels.items() if key in used]

    def messages(self, topics: Collection[str]) -> Iterator[Stored]:
        keys = [key for key, channel in self._channels.items() if channel.topic in topics]
        if not keys:
            return
        with closing(self._connected()) as database:
            for logged_ns, row, key, length in sorted(self._rows(database, keys)):
                if length > LARGEST_MESSAGE_BYTES:
                    raise too_large(self._name)
                try:
                    (data,) = database.execute("SELECT data FROM messages WHERE id = ?", (row,)).fetchone()
                except (sqlite3.Error, TypeError):
                    self.whole = False
                else:
                    yield Stored(self._channels[key].topic, self._channels[key].kind, logged_ns, data)

    def _rows(self, database: sqlite3.Connection, keys: list[int]) -> Iterator[tuple[int, int, int, int]]:
        """One query each, since a longer one would lose the last sound row along with the first damaged one."""
        query = (
            "SELECT timestamp, id, topic_id, length(data) FROM messages WHERE id > ? AND typeof(data) = 'blob' "
            f"AND typeof(timestamp) = 'integer' AND topic_id IN ({', '.join('?' * len(keys))}) ORDER BY id LIMIT 1"
        )
        last = -1
        try:
            while row := database.execute(query, (last, *keys)).fetchone():
                last = row[1]
                yield row
        except sqlite3.Error:
            self.whole = False

    def _connected(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._address, uri=True, check_same_thread=False)
        # Without this, a file that is shorter than its header says is refused whole.
        database.execute("PRAGMA writable_schema = ON")
        return database
