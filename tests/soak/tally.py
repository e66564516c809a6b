"""What happened, as the threads report it."""

import threading
import time
from collections import Counter


class Tally:
    def __init__(self) -> None:
        self.requests: Counter[str] = Counter()
        self.events: Counter[str] = Counter()
        self.problems: list[str] = []
        self.answered_posts: list[str] = []
        # When each POST that got a 502 began and ended, and likewise each kill.
        self.lost_posts: list[tuple[float, float]] = []
        self.kills: list[tuple[float, float]] = []
        self._began = time.monotonic()
        self._lock = threading.Lock()

    def request(self, kind: str, count: int = 1) -> None:
        with self._lock:
            self.requests[kind] += count

    def event(self, kind: str) -> None:
        with self._lock:
            self.events[kind] += 1

    def problem(self, text: str) -> None:
        self.problems.append(f"at {time.monotonic() - self._began:.1f} s: {text}")
