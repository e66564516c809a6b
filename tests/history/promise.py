"""What a read of each key may give."""

import threading


class BrokenPromiseError(Exception):
    def __init__(self, path: str, what: str) -> None:
        super().__init__(f"{path} {what}")
        self.path = path


class Key:
    """Its writes never overlap each other, though reads overlap them. `None` is no value."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.writing = threading.Lock()
        self._writes: list[str | None] = [None]
        self.last_acknowledged = 0

    def begin_write(self, *, deletes: bool) -> str | None:
        self._writes.append(None if deletes else f"v{len(self._writes)}")
        return self._writes[-1]

    def acknowledge(self) -> None:
        self.last_acknowledged = len(self._writes) - 1

    def check(self, value: str | None, acknowledged_before: int) -> None:
        """For a read that began when `last_acknowledged` was `acknowledged_before`."""
        allowed = self._writes[acknowledged_before:]
        if value not in allowed:
            raise BrokenPromiseError(
                self.path,
                f"gave {value or 404} after write {acknowledged_before} was acknowledged; "
                f"it may give {', '.join(it or '404' for it in allowed)}",
            )
