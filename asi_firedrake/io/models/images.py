"""Grey-scale pictures, and TIFF's arrays of numbers, as models."""

import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..files import PathLike, check_value_count, file_error, read_head, reading
from ..formats.detection import TIFF_SIGNATURES
from ..options import finite_numbers
from .stored_grid import StoredGrid

MAX_PIXELS = 2**26

# Pillow would hand some other formats, such as EPS, to an interpreter.
_FORMATS = ("PNG", "TIFF", "JPEG", "BMP", "PPM", "GIF")
_AS_SEEN = ("-y", "x")
# For each of TIFF's orientations, the stored axes that run backward. From 5 on, they are swapped.
_BACKWARD = {2: (-1,), 3: (-2, -1), 4: (-2,), 6: (-2,), 7: (-2, -1), 8: (-1,)}


def read_image(path: PathLike, value_range: object) -> StoredGrid:
    """Map black and white to the two ends of ``value_range``, linearly."""
    is_tiff = read_head(path, 4) in TIFF_SIGNATURES
    with reading(path, "image"):
        stored, white = _read_tiff(path) if is_tiff else _read_picture(path)
    if white is None:
        if value_range is not None:
            raise file_error(path, "holds values, not grey levels; remove range")
        return stored
    if value_range is None:
        note = f"grey levels from 0 (black) to {white} (white)"
        return replace(stored, needs_range=True, notes=(note,))
    if (ends := finite_numbers(path, "range", value_range)).shape != (2,):
        raise file_error(path, f"range must be the values of black and white, not {value_range}")
    return replace(stored, array=np.interp(stored.array, (0, white), ends))


def _read_tiff(path: PathLike) -> tuple[StoredGrid, int | None]:
    """Return the samples and the level of white. Only short unsigned integers have one."""
    import tifffile  # Slow to import, and most runs do not need it.

    with _raising_errors(tifffile.logger()), tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        check_value_count(path, series.shape)
        tag, has_levels = page.tags.valueof, series.dtype.char in "?BH"
        if sum(not one.keyframe.is_mask for one in file.series) > 1:
            raise file_error(path, "holds several pictures; save them as one stack")
        if has_levels and (page.samplesperpixel > 1 or page.colormap is not None):
            stored, white = _read_picture(path)
        elif page.samplesperpixel > 1:
            raise file_error(path, f"has {page.samplesperpixel} bands; save the model's alone")
        else:
            white, turn = 2**page.bitspersample - 1 if has_levels else None, tag("Orientation", 1)
            array = np.flip(series.asarray(), _BACKWARD.get(turn, ()))
            array = array.swapaxes(-2, -1) if turn > 4 else array
            stored = StoredGrid(array, _AS_SEEN if array.ndim == 2 else None)
        stored = stored.without(float(tag("GDAL_NODATA") or "nan"))
        if white and page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            stored = replace(stored, array=white - stored.array)
        if packing := dict(re.findall(r'role="(scale|offset)">([^<]*)', tag("GDAL_METADATA", ""))):
            scale, offset = float(packing.get("scale", 1)), float(packing.get("offset", 0))
            return replace(stored, array=stored.array * scale + offset), None
        return stored, white


@contextmanager
def _raising_errors(logger: logging.Logger) -> Iterator[None]:
    """tifffile logs damage, and goes on with what is left."""
    records: list[logging.LogRecord] = []
    keep: Callable = records.append
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    if errors := [one.getMessage() for one in records if one.levelno >= logging.ERROR]:
        raise ValueError(errors[0])


def _read_picture(path: PathLike) -> tuple[StoredGrid, int | None]:
    from PIL import Image, ImageOps  # Slow to import, and most runs do not need it.

    quiet = warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning)
    with quiet, Image.open(path, formats=_FORMATS) as opened:
        if opened.width * opened.height > MAX_PIXELS:
            raise file_error(path, f"is past the limit of {MAX_PIXELS} pixels")
        if getattr(opened, "n_frames", 1) > 1:
            raise file_error(path, "holds several pictures; save a stack as .npy")
        image = ImageOps.exif_transpose(opened)
        if image.mode[0] in "FI":
            return StoredGrid(np.asarray(image), _AS_SEEN), None if image.mode == "F" else 2**16 - 1
        pixels = np.asarray(image.convert("RGBA"))
    if (pixels[..., :3] != pixels[..., :1]).any():
        raise file_error(path, "is in colour, which fixes no values; save it in grey scale")
    if (pixels[..., 3] != 255).any():
        raise file_error(path, "has transparent pixels, which fix no values; flatten it")
    return StoredGrid(pixels[..., 0], _AS_SEEN), 255
