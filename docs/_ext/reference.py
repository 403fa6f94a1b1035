"""What the API reference shows of each class, and the links that lead to it.

Sphinx and its extensions are imported only where needed, so the tests run without them.
"""

import importlib
import inspect
import re
from functools import cache, cached_property

MODULES = ["", ".datasets", ".evaluation", ".kernels", ".simulation", ".replication"]
MODULES = [f"k3prf{name}" for name in [*MODULES, ".sklearn"]]

# Users call these classes. They only receive the others, whose constructors are private.
CONSTRUCTED = {
    *("K3PRF", "AutoK3PRF", "Nowcast", "Ensemble", "K3PRFRegressor", "Replication"),
    "JointForecast",
    "LocalProjections",
    *("Gaussian", "Laplacian", "Linear", "Polynomial"),
    *("AR", "Autoencoder", "DiffusionIndex", "KernelFilter", "KernelPCA", "PCA"),
    *("FactorDGP", "KernelDGP", "NonlinearDGP", "Sample"),
}


@cache
def public():
    """Return each public class and function by its full name."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = value
    return found


def members(cls):
    """Return the names of the methods and of the properties that a class's page shows."""
    methods, properties = [], []
    if cls.__module__.startswith("k3prf.kernels"):  # their members are internal hooks
        return methods, properties
    for name in dir(cls):
        value = inspect.getattr_static(cls, name)
        if name.startswith("_"):
            continue
        if isinstance(value, property | cached_property):
            properties.append(name)
        elif inspect.isfunction(value) or isinstance(value, classmethod):
            inherited_from_outside = not value.__module__.startswith("k3prf")
            if not inherited_from_outside:
                methods.append(name)
    return methods, properties


def fields(cls):
    """Return the type and the text of each entry under the docstring's Attributes."""
    section = re.search(
        r"^Attributes\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(cls), re.M | re.S
    )
    entries = re.findall(r"^(\S.*) : (.*)((?:\n .*)*)", section[1] if section else "", re.M)
    return {
        name: (kind, " ".join(text.split()))
        for names, kind, text in entries
        for name in names.split(", ")
    }


def members_by_class():
    """Return what the template of a class's page lists."""
    return {
        name: dict(zip(["methods", "properties"], members(cls), strict=True))
        | {"fields": fields(cls)}
        for name, cls in public().items()
        if inspect.isclass(cls)
    }


@cache
def targets():
    """Return the full name for each way to write a public name, or one of its members."""
    found = {}
    listed = members_by_class()
    for name in public():
        parts = name.split(".")
        own = [member for group in listed.get(name, {}).values() for member in group]
        for spelling in (".".join(parts[k:]) for k in range(len(parts))):
            found[spelling] = name
            found |= {f"{spelling}.{member}": f"{name}.{member}" for member in own}
    return found


def target_of(text):
    """Return the full name that a piece of inline code stands for, or None."""
    return targets().get(text.removesuffix("()"))


def type_links():
    """Return numpydoc's aliases: links for our classes, and none to other sites."""
    from numpydoc.xref import DEFAULT_LINKS

    ours = {name.rpartition(".")[2]: name for name in members_by_class()}
    return {name: name for name in DEFAULT_LINKS} | ours


def hide_constructor(app, what, name, obj, options, signature, returns):
    if what == "class" and obj.__name__ not in CONSTRUCTED:
        return "", None
    return None


def drop_attributes(app, what, name, obj, options, lines):
    """Take out the section Attributes, whose entries join the properties."""
    if what == "class" and "Attributes" in lines:
        start = lines.index("Attributes")
        del lines[start : [*lines, ""].index("", start) + 1]


def _table(title, rows):
    lines = [f".. rubric:: {title}", "", ".. list-table::", "   :class: autosummary", ""]
    for member, text in sorted(rows.items()):
        first_sentence = re.split(r"(?<=\.)\s", text.strip())[0].replace("\n", " ")
        lines += [f"   * - :py:obj:`~{member}`", f"     - {first_sentence}"]
    return [*lines, ""] if rows else []


def add_tables(app, what, name, obj, options, lines):
    """Put tables of a class's members before its notes and examples.

    autosummary cannot make them: it has no text for an attribute set in ``__init__``.
    """
    if what != "class" or name not in public():
        return
    methods, attributes = (
        {f"{name}.{member}": inspect.getdoc(getattr(obj, member)) for member in group}
        for group in members(obj)
    )
    attributes |= {f"{name}.{field}": text for field, (_, text) in fields(obj).items()}
    later = (
        k for k, line in enumerate(lines) if line.startswith((".. rubric", ".. seealso"))
    )
    place = next(later, len(lines))
    lines[place:place] = [
        "",
        *_table("Methods", methods),
        *_table("Attributes", attributes),
    ]


def link_inline_code(app, doctree):
    """Link the public names that a Markdown page writes as inline code."""
    from docutils import nodes
    from sphinx.addnodes import pending_xref

    if app.env.doc2path(app.env.docname).suffix != ".md":
        return
    for code in list(doctree.findall(nodes.literal)):
        target, outer = target_of(code.astext()), code.parent
        while outer and not isinstance(outer, nodes.title | nodes.reference | pending_xref):
            outer = outer.parent
        if target and outer is None:
            link = pending_xref(
                refdomain="py", reftype="obj", reftarget=target, refwarn=True
            )
            code.parent.replace(code, link)
            link += code


def link_across_modules(app, env, node, text):
    """Let a docstring name a public object of another module without its path."""
    target = node.get("refdomain") == "py" and target_of(node["reftarget"])
    if not target:
        return None
    domain, page = env.get_domain("py"), node.get("refdoc", env.docname)
    return domain.resolve_xref(env, page, app.builder, "obj", target, node, text)


def setup(app):
    # numpydoc listens at the default priority, 500.
    app.connect("autodoc-process-signature", hide_constructor, priority=400)
    app.connect("autodoc-process-docstring", drop_attributes, priority=400)
    app.connect("autodoc-process-docstring", add_tables, priority=600)
    app.connect("doctree-read", link_inline_code)
    app.connect("missing-reference", link_across_modules)
    return {"parallel_read_safe": True}
