"""What the report pages share."""

from pathlib import Path

import jinja2


def templates(folder: Path) -> jinja2.Environment:
    """Those in this folder, and the head and the style of every page."""
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader([folder, Path(__file__).with_name("templates")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
