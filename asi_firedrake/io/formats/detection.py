"""Recognition of a file's format from its content, whatever its extension."""

import re
from pathlib import Path

from ..files import PathLike, checked_size, file_error, read_head
from ..text import text_preview
from .foreign import refuse_foreign
from .segy_layout import looks_like_segy, looks_like_su

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
RSF_DATA_MARK = b"\x0c\x0c\x04"

_SIGNATURES = {
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04", b"PK\x05\x06"),
    "matlab": (b"MATLAB ",),
    "hdf5": (HDF5_SIGNATURE,),
    "netcdf": (b"CDF\x01", b"CDF\x02"),
    "image": (b"\x89PNG", b"\xff\xd8\xff\xe0", b"\xff\xd8\xff\xe1", b"GIF8", *TIFF_SIGNATURES),
}
_TOUCHSTONE_OPTION = r"[ \t]+([kMG]?Hz|[SYZHG]|RI|MA|DB|R +[\d.]+)\b"
_TOUCHSTONE = rf"(?i)(\s*!.*\n)*\s*(\[Version\]|#({_TOUCHSTONE_OPTION}){{3,4}}[ \t]*[!\n])"
# For files whose signature is weak or damaged, so that the right reader names the fault.
_EXTENSIONS = {
    "segy": (".sgy", ".segy"),
    "su": (".su",),
    "npy": (".npy",),
    "npz": (".npz",),
    "hdf5": (".h5", ".hdf5"),
    "netcdf": (".nc",),
    "matlab": (".mat",),
    "image": (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm"),
    "rsf": (".rsf",),
    "gmsh": (".msh",),
}


def detect_format(path: PathLike) -> str:
    """Return the name of a file's format: "text" or "raw" where nothing more is known."""
    if not (head := read_head(path, 65536)):
        raise file_error(path, "is empty")
    suffix = Path(path).suffix.lower()
    text = text_preview(head.partition(RSF_DATA_MARK)[0])
    if b"$MeshFormat" in head[:4096].replace(b"\0", b""):
        return "gmsh"
    signed = [name for name, marks in _SIGNATURES.items() if head.startswith(marks)]
    if text is None and not signed and looks_like_segy(head, checked_size(path)):
        return "segy"
    refuse_foreign(path, head)
    if text is None:
        if signed or looks_like_su(path):
            return signed[0] if signed else "su"
    elif re.search(r"(^|\s)n1=", text) and re.search(r"(^|\s)in=", text):
        return "rsf"
    elif re.match(_TOUCHSTONE, text) or re.fullmatch(r"\.[syzgh]\d+p", suffix):
        return "touchstone"
    for name, suffixes in _EXTENSIONS.items():
        # MATLAB's "save -ascii" writes text under the same extension.
        if suffix in suffixes and not (name == "matlab" and text is not None):
            return name
    return "raw" if text is None else "text"
