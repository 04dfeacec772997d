"""All that patches another package, or uses one of its private names.

`tests/test_internals.py` fails when one of them changes, and if such a use stands elsewhere.
"""

from .version import warn_of_another_firedrake

warn_of_another_firedrake()
