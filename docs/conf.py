import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

project = "asi_firedrake"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
html_theme_options = {"page_width": "1100px", "description": "Adaptive spectral inversion"}
html_show_copyright = False
