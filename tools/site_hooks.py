"""MkDocs hooks: formulas become MathML, which needs no network, and the README and examples become pages."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    **{f"examples/{path.name}": f"examples/{path.stem}.md" for path in sorted(ROOT.glob("examples/*.py"))},
}
"""Files beside `docs/`, and their pages on the site."""


def on_files(files: Any, config: Any) -> Any:
    for name, page in OUTSIDE.items():
        text = (ROOT / name).read_text()
        content = text if name.endswith(".md") else f"# {name}\n\n```python\n{text}```\n"
        files.append(File.generated(config, page, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the checkout, and are moved here to where their targets lie on the site."""
    here = page.file.src_uri
    source = next((name for name, own in OUTSIDE.items() if own == here), f"docs/{here}")

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        on_site = OUTSIDE.get(target, target.removeprefix("docs/"))
        return f"]({posixpath.relpath(on_site, posixpath.dirname(here) or '.')}"

    return re.sub(r"\]\(([\w./-]+\.(?:md|py|png))", moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    def typeset(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.DOTALL)
