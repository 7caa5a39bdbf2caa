"""Sphinx settings."""

import sklearn_surrogates

project = "sklearn_surrogates"
copyright = "2026, the sklearn_surrogates developers"
release = sklearn_surrogates.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
html_theme_options = {"page_width": "1150px", "sidebar_width": "260px"}

autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "download_all_examples": False,
}


def skip_inherited_noise(app, what, name, member, skip, options):
    """Leave out what scikit-learn adds to every estimator: its own manual describes that."""
    generated = name.startswith("set_") and name.endswith("_request")
    return (
        True if generated or str(getattr(member, "__module__", "")).startswith("sklearn.") else None
    )


def setup(app):
    app.connect("autodoc-skip-member", skip_inherited_noise)
