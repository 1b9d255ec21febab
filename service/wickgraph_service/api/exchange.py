"""What one request holds from its first byte to the last of its reply."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

HURRIED_SECONDS = 2  # for which a caller may stall while others wait for its memory, or the service is stopping


@dataclass
class Exchange:
    held: ExitStack = field(default_factory=ExitStack)
    is_in_the_way: Callable[[], bool] = bool  # whether others wait for the memory that its reply holds
