"""MkDocs hooks: the README and the notebooks become pages, and links follow them there."""

import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
# Files outside docs/, and their places in the site.
PLACES = {
    "README.md": "index.md",
    "data/README.md": "sources.md",
    "CITATION.cff": "CITATION.cff",
    **{f"notebooks/{p.name}": f"notebooks/{p.stem}.md" for p in ROOT.glob("notebooks/*.ipynb")},
}


def on_files(files, config):
    for source, place in PLACES.items():
        if source.endswith(".ipynb"):
            resources = {"unique_key": Path(source).stem}
            text, resources = MarkdownExporter().from_filename(ROOT / source, resources)
            for name, image in resources["outputs"].items():
                files.append(File.generated(config, f"notebooks/{name}", content=image))
        else:
            text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, place, content=text))
    return files


def on_page_markdown(markdown, page, **unused):
    here = page.file.src_uri
    source = {place: source for source, place in PLACES.items()}.get(here, f"docs/{here}")

    def moved(link):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        target = "notebooks/1_quick_start.ipynb" if target == "notebooks" else target
        place = PLACES.get(target, target.removeprefix("docs/"))
        return "](" + posixpath.relpath(place, posixpath.dirname(here) or ".")

    return re.sub(r"\]\((?!http)([^)#]+)", moved, markdown)


class BorrowedMethods(griffe.Extension):
    """The model's plots and checks are functions of other modules, and are documented as its
    methods."""

    def on_package(self, *, pkg, **unused):
        model = pkg["_models.model.Model"]
        for name, member in list(model.members.items()):
            if found := re.search(r"in_own_precision\((\w+)\.", str(getattr(member, "value", ""))):
                function = pkg[f"{model.parent[found[1]].target_path.partition('.')[2]}.{name}"]
                own = griffe.Parameters(*list(function.parameters)[1:])
                model.set_member(
                    name, griffe.Function(name, parameters=own, docstring=function.docstring)
                )
