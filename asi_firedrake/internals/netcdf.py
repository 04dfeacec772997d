"""The insides of SciPy's NetCDF reader."""

from typing import Any


def attributes_of(file_or_variable: Any) -> dict[str, Any]:
    """SciPy gives them by name, but does not list them."""
    return file_or_variable._attributes
