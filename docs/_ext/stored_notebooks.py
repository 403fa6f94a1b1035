"""Show the repository's notebooks on the site, with the outputs that they store."""

from pathlib import Path


def copy_notebooks(app, config):
    """Mirror them in the source folder, since Sphinx reads nothing outside it."""
    folder = Path(app.srcdir, "notebooks")
    folder.mkdir(exist_ok=True)
    originals = Path(app.srcdir).parent.glob("notebooks/*.ipynb")
    wanted = {folder / path.name: path.read_bytes() for path in originals}
    for stale in set(folder.glob("*.ipynb")) - set(wanted):
        stale.unlink()
    for copy, content in wanted.items():
        if not copy.exists() or copy.read_bytes() != content:
            copy.write_bytes(content)


def point_to_the_copies(app, docname, source):
    """Let one link work both in the repository and on the site."""
    if app.env.doc2path(docname).suffix == ".md":
        source[0] = source[0].replace("../notebooks/", "notebooks/")


def setup(app):
    app.connect("config-inited", copy_notebooks)
    app.connect("source-read", point_to_the_copies)
    return {"parallel_read_safe": True}
