"""Gathers the site's pages in output/pages: these, the README and the notebooks."""

import posixpath
import re
import shutil
from pathlib import Path

from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
PAGES = ROOT / "output" / "pages"
# Each file, and its place in the site.
PLACES = {
    "README.md": "index.md",
    "data/README.md": "sources.md",
    "CITATION.cff": "CITATION.cff",
    **{f"docs/{p.name}": p.name for p in ROOT.glob("docs/*") if p.suffix in (".md", ".png")},
    **{f"notebooks/{p.name}": f"notebooks/{p.stem}.md" for p in ROOT.glob("notebooks/*.ipynb")},
}


def with_links_moved(text: str, source: str) -> str:
    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        target = "notebooks/01_quick_start.ipynb" if target == "notebooks" else target
        folder = posixpath.dirname(PLACES[source]) or "."
        return "](" + posixpath.relpath(PLACES.get(target, target), folder)

    return re.sub(r"\]\((?!http)([^)#]+)", moved, text)


def gather(source: str, place: Path) -> None:
    if place.suffix != ".md":
        shutil.copy(ROOT / source, place)
        return
    if source.endswith(".ipynb"):
        text, found = MarkdownExporter().from_filename(ROOT / source, {"unique_key": place.stem})
        for name, image in found["outputs"].items():
            place.with_name(name).write_bytes(image)
    else:
        text = (ROOT / source).read_text(encoding="utf-8")
    place.write_text(with_links_moved(text, source), encoding="utf-8")


if __name__ == "__main__":
    shutil.rmtree(PAGES, ignore_errors=True)
    (PAGES / "notebooks").mkdir(parents=True)
    for source, place in PLACES.items():
        gather(source, PAGES / place)
