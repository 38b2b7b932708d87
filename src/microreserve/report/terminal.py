"""Blocks as lines of plain text."""

from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from microreserve.report.blocks import Block, Bullets, Heading, Headline, Table, Text
from microreserve.text import printable, show

MOST_ROWS = 25


def render_text(blocks: Sequence[Block]) -> str:
    """The blocks, but for plots, with a blank line between them. No figure is ever cut short."""
    parts = ("\n".join(_lines(block)) for block in blocks)
    return printable("\n\n".join(part for part in parts if part))


def _lines(block: Block) -> Iterator[str]:
    match block:
        case Headline(stats):
            rows = [(stat.label, show(stat.value), stat.note) for stat in stats]
            yield from _aligned(rows, [False, True, False])
        case Heading(text) | Text(text):
            yield text
        case Bullets(items):
            yield from (f"- {item}" for item in items)
        case Table():
            cells = block.cells(MOST_ROWS)
            lines = _aligned([cells.names, *cells.rows], cells.numeric)
            rule = "-" * max(map(cell_len, lines))
            if block.total:
                lines.insert(-1, rule)
            yield from (lines[0], rule, *lines[1:])
            if cells.omitted:
                yield f"({cells.omitted:,} more rows are not shown)"
            if block.caption:
                yield block.caption


def _aligned(rows: Sequence[Sequence[str]], right: Sequence[bool]) -> list[str]:
    columns = []
    for column, to_right in zip(zip(*rows, strict=True), right, strict=True):
        texts = [" ".join(text.split()) for text in column]
        width = max(map(cell_len, texts))
        gaps = [(" " * (width - cell_len(text)), text) for text in texts]
        columns.append([gap + text if to_right else text + gap for gap, text in gaps])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
