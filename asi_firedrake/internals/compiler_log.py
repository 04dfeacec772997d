"""What the compiler said, which PyOP2's error only points to. Nothing here loads Firedrake."""

import re
from contextlib import suppress
from pathlib import Path


def cause_of(error: Exception) -> str:
    """One line: the compiler's first complaint if `error` is a failed compile, else its own."""
    message = str(error)
    if not (status := re.search(r"return error status (-?\d+)", message)):
        return message.strip().partition("\n")[0] or type(error).__name__
    # With FIREDRAKE_CI set, the output stands in the message.
    output, log = message.partition("Compiler output is:")[2], ""
    if named := re.search(r"Compile errors in (.+)", message):
        log = f"; see {named[1]}"
        # It lies on the node of the rank that compiled.
        with suppress(OSError):
            output = Path(named[1]).read_text(errors="replace")
    lines = [line.strip() for line in output.splitlines() if re.search(r"\w", line)]
    if not lines:
        return f"the compiler ended with status {status[1]}{log}"
    # An MPI wrapper says in a paragraph that its compiler is missing.
    first_sentence = " ".join(lines[:3]).partition(". ")[0]
    return next((line for line in lines if "error:" in line), first_sentence) + log
