"""What one check found."""

from dataclasses import dataclass
from typing import Literal

# `unknown`: it matters, and could not be checked. `skipped`: these settings do not use it.
State = Literal["pass", "warn", "fail", "unknown", "skipped"]


@dataclass(frozen=True)
class Check:
    id: str
    state: State
    detail: str
    fix: str | None = None
