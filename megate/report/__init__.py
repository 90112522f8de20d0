"""One offline page about a plan. The browser draws it from data packed into the file."""

from megate.report.page import write_report

__all__ = ["write_report"]
