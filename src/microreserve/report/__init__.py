"""What a run leaves behind: tables, a workbook, a page and a few lines in the terminal."""

from microreserve.report.blocks import Block, Bullets, Heading, Headline, Plot, Stat, Table, Text
from microreserve.report.run import Run, write_run

__all__ = [
    "Block",
    "Bullets",
    "Heading",
    "Headline",
    "Plot",
    "Run",
    "Stat",
    "Table",
    "Text",
    "write_run",
]
