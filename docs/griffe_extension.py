"""What the reference needs beyond mkdocstrings' own reading of the source."""

import re

import griffe


class BorrowedMethods(griffe.Extension):
    """The model's plots and checks are functions of other modules, and are documented as its
    methods."""

    def on_package(self, *, pkg, **unused):
        model = pkg["_models.model.Model"]
        for name, member in list(model.members.items()):
            value = str(getattr(member, "value", ""))
            if found := re.fullmatch(r"in_model_precision\((\w+)(\.\w+)?\)", value):
                imported = model.parent[found[1]].target_path.partition(".")[2]
                function = pkg[imported + (found[2] or "")]
                without_self = griffe.Parameters(*list(function.parameters)[1:])
                model.set_member(
                    name,
                    griffe.Function(name, parameters=without_self, docstring=function.docstring),
                )
