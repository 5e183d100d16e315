"""What the report pages share."""

import base64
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


def png_address(image: bytes) -> str:
    """One that holds the image itself, so that a page stands alone."""
    return f"data:image/png;base64,{base64.b64encode(image).decode()}"
