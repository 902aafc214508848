"""An extension of Griffe, with which the site's reference shows only what we have written."""

import griffe


class Tidy(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        """The docstrings say in words what the expanded types would bury."""
        func.returns = None
        for parameter in func.parameters:
            parameter.annotation = None
        if func.name == "__init__":
            func.docstring = None

    def on_class_members(self, *, cls, **_):
        """A field's default would show the docstring of its type. Users construct no result."""
        for name, member in [*cls.members.items()]:
            if member.is_alias or (member.is_attribute and "property" not in member.labels):
                del cls.members[name]
            elif member.is_attribute:
                member.annotation = None
        if cls.name.endswith(("Result", "States", "Diagram", "Law")):
            cls.members.pop("__init__", None)
