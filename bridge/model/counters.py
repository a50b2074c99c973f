"""What a device counts. Every name is listed here, so that /metrics can show it from 0."""

from collections import Counter
from dataclasses import dataclass, field

# Why input was rejected. Stray bytes are counted by the byte, and all else by the frame.
REJECTED = (
    "checksum",
    "line_error",
    "malformed",
    "may_be_echo",
    "no_pattern_fits",
    "odd_cycle",
    "stray_bytes",
    "too_long",
    "truncated",
    "unexpected_reply",
    "unknown_label",
    "unknown_sender",
)
# What was dropped at a limit.
DROPPED = (
    "batch",
    "bytes",
    "diagnostics",
    "history",
    "oversize",
    "procedures",
    "readings",
    "result",
    "state",
    "stream",
)


@dataclass(slots=True)
class Counters:
    received_bytes: int = 0
    frames: int = 0
    timeouts: int = 0
    reconnects: int = 0
    restarts: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)
