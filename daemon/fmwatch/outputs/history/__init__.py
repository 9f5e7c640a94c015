"""The SQLite history: `History` writes it, `HistoryReader` reads it. docs/history.md gives the format."""

from fmwatch.outputs.history.reader import HistoryReader
from fmwatch.outputs.history.schema import HistoryError
from fmwatch.outputs.history.writer import History

__all__ = ["History", "HistoryError", "HistoryReader"]
