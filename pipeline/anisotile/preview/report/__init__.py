"""A run's report: one self-contained HTML page."""

from anisotile.preview.report.page import ReportEntry, report_page

__all__ = ["ReportEntry", "report_page"]
