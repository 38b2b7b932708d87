"""One HTML file that needs nothing else: no script, and no request to any server."""

from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from microreserve import __version__
from microreserve.report.blocks import Block, Headline, Plot
from microreserve.text import printable, show

MOST_ROWS = 200


def render_page(title: str, subtitle: str, blocks: Sequence[Block], warnings: Sequence[str]) -> str:
    """The page. The warnings stand right under the headline figures, if it opens with those."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, finalize=_finalize)
    environment.filters.update(kind=lambda block: type(block).__name__, show=show, image=_image)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    opening = int(bool(blocks) and isinstance(blocks[0], Headline))
    return template.render(
        title=title,
        subtitle=subtitle,
        opening=blocks[:opening],
        body=blocks[opening:],
        warnings=warnings,
        most_rows=MOST_ROWS,
        version=__version__,
    )


def _finalize(value: object) -> object:
    return printable(value) if type(value) is str else value


def _image(plot: Plot) -> str:
    from microreserve.report.style import svg

    return "data:image/svg+xml;base64," + b64encode(svg(plot.figure)).decode()
