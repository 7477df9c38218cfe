"""The manual, as Sphinx builds it."""

import jaxlife

project, release = "jaxlife", jaxlife.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"  # docstrings put code between single backticks

html_theme, html_title = "furo", "jaxlife"
html_show_copyright = False

autodoc_default_options = {"members": True}
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_use_ivar = True
