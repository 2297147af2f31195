"""MkDocs hooks: they add the README and the tutorials to the site, and typeset formulas."""

import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[2]
# The place in the site of each page that lies outside `docs/`.
ADDED = {
    "README.md": "index.md",
    "tutorials/README.md": "tutorials/index.md",
    "saved_models/README.md": "saved_models.md",
    **{
        f"tutorials/{path.name}": f"tutorials/{path.stem}.md"
        for path in ROOT.glob("tutorials/*.ipynb")
    },
}
LINK = re.compile(r"\[(?P<text>[^\]]*)\]\((?!http|#)(?P<path>[^)#\s]+)(?P<anchor>#[^)]*)?\)")
FORMULA = re.compile(r"^```math\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """Add the pages of `ADDED`. A notebook becomes Markdown, with its stored outputs."""
    for source, place in ADDED.items():
        if source.endswith(".md"):
            text = (ROOT / source).read_text("utf-8")
        else:
            names = {"unique_key": Path(source).stem}
            text, found = MarkdownExporter().from_filename(str(ROOT / source), names)
            for name, image in found["outputs"].items():
                files.append(File.generated(config, f"tutorials/{name}", content=image))
        files.append(File.generated(config, place, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, files: Files, **_: Any) -> str:
    """Turn links between the repository's files into links within the site."""
    place = page.file.src_uri
    source = next((key for key, value in ADDED.items() if value == place), f"docs/{place}")

    def relinked(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link["path"]))
        in_site = ADDED.get(target, target.removeprefix("docs/"))
        if files.get_file_from_path(in_site) is None and (ROOT / target).exists():
            return f"{link['text']} (`{target}`)"  # The site does not hold the source code.
        relative = posixpath.relpath(in_site, posixpath.dirname(place) or ".")
        return f"[{link['text']}]({relative}{link['anchor'] or ''})"

    typeset = FORMULA.sub(
        lambda found: f"<div>{convert(found[1], display='block')}</div>", markdown
    )
    return LINK.sub(relinked, typeset)
