"""The record that ``write_model`` leaves with an array, so that it reads back with no options."""

import json
import textwrap
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..files import PathLike, check_version, file_error, reading, shape_text
from ..options import check_choice, finite_numbers
from ..units import chosen_length_unit
from .options import QUANTITIES, axis_names, chosen_units
from .placement import Place
from .stored_grid import StoredGrid

FORMAT_VERSION = 1

_SEGY_TITLE = "asi_firedrake model"
_CARD_WIDTH = 80
_CARD_PREFIX = 4


def sidecar_path(path: PathLike) -> Path:
    """Return the path of the JSON file beside a ``.npy`` model."""
    return Path(f"{path}.json")


def to_segy_header(layout: dict[str, object], remark: str) -> bytes:
    """Spell a layout and a remark as the 40 cards of a SEG-Y text header."""
    cards = [_SEGY_TITLE, *(f"{key} = {json.dumps(value)}" for key, value in layout.items())]
    cards += textwrap.wrap(remark, _CARD_WIDTH - _CARD_PREFIX)
    cards += [""] * (38 - len(cards)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    text = "".join(f"C{n:2} {card}".ljust(_CARD_WIDTH) for n, card in enumerate(cards, 1))
    # Square brackets differ between EBCDIC code pages, and parentheses do not.
    return text.replace("[", "(").replace("]", ")").encode("ascii")


def from_segy_header(path: PathLike, header: str) -> dict[str, object] | None:
    """Return the layout in a SEG-Y text header, or None if another program wrote it."""
    text = header.replace("(", "[").replace(")", "]")
    cards = [
        text[start + _CARD_PREFIX : start + _CARD_WIDTH].strip()
        for start in range(0, len(text), _CARD_WIDTH)
    ]
    if cards[:1] != [_SEGY_TITLE]:
        return None
    with reading(path, "SEG-Y text header"):
        entries = (card.split(" = ", 1) for card in cards if " = " in card)
        return {key: json.loads(value) for key, value in entries}


def with_layout(path: PathLike, stored: StoredGrid, layout: object) -> StoredGrid:
    """Add what a layout says to a stored array. ``path`` is the file that holds the layout."""
    if not isinstance(layout, dict):
        raise file_error(path, "must hold a JSON object")
    check_version(path, layout.get("format_version"), FORMAT_VERSION)
    with reading(path, "model layout"):
        shape = tuple(layout["shape"])
        fits = stored.array.shape in (shape, (stored.array.size // shape[-1], shape[-1]))
        if not fits or stored.array.size != finite_numbers(path, "shape", shape).prod():
            raise file_error(
                path,
                f"describes an array of {shape_text(shape)}, but the data are "
                f"{shape_text(stored.array.shape)}",
            )
        names = axis_names(path, layout["axes"], len(shape))
        spans = finite_numbers(path, "each span", [layout[name] for name in names])
        unit = chosen_length_unit(path, layout["length_unit"])
        ends = zip(spans.reshape(len(shape), 2), shape, strict=True)
        return replace(
            stored,
            array=stored.array.reshape(shape),
            axes=tuple(names),
            places=tuple(Place(np.linspace(a, b, count), unit) for (a, b), count in ends),
            quantity=check_choice(path, "quantity", layout["quantity"], QUANTITIES),
            units=chosen_units(path, layout["units"]),
            is_ours=True,
        )
