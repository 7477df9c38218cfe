"""The manual, as Sphinx builds it."""

import importlib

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


# A base class describes each of its methods once, for all its subclasses.
_BASES = (
    jaxlife.Distribution,
    jaxlife.schemes.Scheme,
    jaxlife.priors.Prior,
    jaxlife.losses.Loss,
    jaxlife.targets.Target,
    jaxlife.estimators.Estimator,
)


def _is_said_by_a_base(app, what, name, member, skip, options):
    where = app.env.current_document
    owner = getattr(importlib.import_module(where.autodoc_module), where.autodoc_class, None)
    if isinstance(owner, type) and any(base in owner.__mro__[1:] and hasattr(base, name) for base in _BASES):
        return True
    return None


def _without_constructor(app, what, name, member, options, signature, returns):
    """Users receive these, and never build them."""
    results = {"Fit", "Pilot", "Posterior", "Predictive", "Result", "Status", "Plan", "AcceleratedPlan", "Tuning"}
    return ("", None) if name.rpartition(".")[2] in results else None


def setup(app):
    app.connect("autodoc-skip-member", _is_said_by_a_base)
    app.connect("autodoc-process-signature", _without_constructor)
