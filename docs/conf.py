"""Sphinx's settings. `make docs` builds the site in docs/_build, and needs no network."""

import inspect

project = html_title = "pymc-ram"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]

# The pages are plain Markdown, with the links and the math that a repository browser shows too.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
toc_object_entries = False
numpydoc_show_class_members = False
# Fail if a docstring has an unknown section or no example, or lists other parameters than there are.
numpydoc_validation_checks = {"GL06", "GL07", "GL08", "PR01", "PR02", "EX01"}

html_theme = "pydata_sphinx_theme"
html_theme_options = {"navbar_center": [], "secondary_sidebar_items": ["page-toc"]}
html_sidebars = {"**": ["all-pages"]}
html_show_copyright = False


def signature_of_a_step(app, what, name, obj, options, signature, returns):
    """Autodoc would show that of the inherited `__new__`, which takes any keyword."""
    if what == "class":
        parameters = inspect.signature(obj).parameters.values()
        return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters])), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", signature_of_a_step, priority=0)
