"""The compliance report: `of_period` and `of_recording` gather it, then `with_site` and `render`."""

from fmwatch.outputs.report.model import Report
from fmwatch.outputs.report.page import render
from fmwatch.outputs.report.period import of_period
from fmwatch.outputs.report.recording import of_recording
from fmwatch.outputs.report.site import with_site

__all__ = ["Report", "of_period", "of_recording", "render", "with_site"]
