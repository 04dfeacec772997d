"""`asi-firedrake inspect`."""

from argparse import Namespace

from ..io.describe import describe
from .failure import is_first_rank


def run(options: Namespace) -> int:
    description = describe(options.file, **dict(options.set))
    if is_first_rank():
        print(description)
    return 0
