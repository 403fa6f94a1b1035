"""Build with: sphinx-build --fail-on-warning docs docs/_build"""

from importlib.metadata import version as installed

project = "k3prf"
copyright = "2026, The k3prf developers"
release = installed("k3prf")
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
extensions += ["sphinx.ext.mathjax", "sphinx-mathjax-offline"]  # equations need no network
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
autodoc_default_options = {
    "members": True,
    "inherited-members": "tuple,BaseEstimator,RegressorMixin,_MetadataRequester",
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
