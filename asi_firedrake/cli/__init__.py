"""The command line. It loads Firedrake only once the arguments and the input files are sound."""

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from .arguments import parse
from .failure import is_first_rank, report


def main(arguments: Sequence[str] | None = None) -> int:
    options, petsc_options = parse(sys.argv[1:] if arguments is None else arguments)
    # PETSc reads the command line when it starts, and should find only its own options there.
    sys.argv[1:] = petsc_options
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # UFL and the compilers make millions of objects, and the collector would go through them often.
    gc.set_threshold(50_000)
    warnings.showwarning = _show_warning
    try:
        return importlib.import_module(f".{options.command}", __name__).run(options)
    except (Exception, KeyboardInterrupt) as error:
        return report(error)


def _show_warning(message: object, category: type, *_: object, **__: object) -> None:
    if is_first_rank() and not issubclass(category, FutureWarning | DeprecationWarning):
        print(f"warning: {message}", file=sys.stderr)
