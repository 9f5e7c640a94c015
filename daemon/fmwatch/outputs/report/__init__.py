"""The compliance report: `of_period` and `of_recording` gather it, and `render` makes the page."""

from fmwatch.outputs.report.model import Report
from fmwatch.outputs.report.page import render
from fmwatch.outputs.report.period import of_period
from fmwatch.outputs.report.recording import of_recording

__all__ = ["Report", "of_period", "of_recording", "render"]
