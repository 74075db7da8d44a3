"""What the parts of the benchmark share."""

import time
from collections.abc import Callable

Result = tuple[str, float, str, float]  # what, measured, "at least" or "at most", target


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    def once() -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    return min(once() for _ in range(repeats))
