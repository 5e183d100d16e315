"""What MkDocs needs beyond its plugins: the notebooks as pages, and mathematics as MathML."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)


def on_files(files, config):
    """Each notebook with its saved output, and as a file to download."""
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        about = {"output_files_dir": path.stem}
        text, about = MarkdownExporter().from_filename(str(path), about)
        text = text.replace('<table border="1" class="dataframe">', "<table>")  # as the theme's
        text = text.replace("](../docs/", "](../") + f"\n\n[Download this notebook]({path.name})\n"
        contents = {f"{path.stem}.md": text, path.name: path.read_bytes(), **about["outputs"]}
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    """The pages link to the notebooks where they are in the repository."""
    return re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb\)", r"](notebooks/\1.md)", markdown)


def on_page_content(content, **_):
    """Browsers typeset MathML themselves, so the site needs no script from elsewhere."""

    def typeset(match):
        display = "block" if match[1] == "div" else "inline"
        formula = convert(html.unescape(match[2]), display=display)
        return f'<{match[1]} class="formula">{formula}</{match[1]}>'

    return FORMULA.sub(typeset, content)
