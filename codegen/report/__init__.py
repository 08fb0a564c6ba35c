"""`report.html`: one file, with no script and nothing to fetch, that shows a build's JSON files."""

from codegen.report.page import render

__all__ = ["render"]
