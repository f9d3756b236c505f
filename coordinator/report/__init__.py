"""report.html: one file that opens offline, built from the content of results.json alone."""

from coordinator.report.page import notebook_html, write_report

__all__ = ["notebook_html", "write_report"]
