"""Formats that are not read, so that a message can say what a file is."""

import re
from pathlib import Path

from ..files import PathLike, file_error
from ..text import text_preview

_UNPACK = "unpack it first"
_TO_TABLE = "export it as a table or as arrays"
_TO_SEGY = "convert it to SEG-Y"
_TO_ARRAY = "convert it to .npy or NetCDF"
_TO_GMSH = "convert it to Gmsh's format, as meshio can"

# What it is, the remedy, and how its first bytes go.
_BINARY = (
    ("compressed with gzip", _UNPACK, rb"\x1f\x8b\x08[\0-\x1f]"),
    ("compressed with bzip2", _UNPACK, rb"BZh\d1AY"),
    ("compressed with xz", _UNPACK, rb"\xfd7zXZ"),
    ("compressed with Zstandard", _UNPACK, rb"\x28\xb5\x2f\xfd"),
    ("a 7-Zip archive", _UNPACK, rb"7z\xbc\xaf"),
    ("a RAR archive", _UNPACK, rb"Rar!"),
    ("a tar archive", _UNPACK, rb".{257}ustar"),
    ("a SEG-2 record", _TO_SEGY, rb"\x55\x3a\x01\0|\x3a\x55\0\x01"),
    ("a miniSEED record", _TO_SEGY, rb"\d{6}[DRQM][ \0]|MS\x03"),
    ("a DICOM image", _TO_ARRAY, rb".{128}DICM"),
    ("a NIfTI image", _TO_ARRAY, rb".{344}n[+i]1\0|.{4}n[+i]2\0"),
    ("an HDF4 file", "convert it to HDF5", rb"\x0e\x03\x13\x01"),
    ("a NetCDF file of type CDF-5", "convert it with nccopy -k nc4", rb"CDF\x05"),
    ("a GRIB file", _TO_ARRAY, rb"GRIB"),
    ("a binary Surfer grid", _TO_ARRAY, rb"DS[BR]B"),
    ("a Parquet table", _TO_TABLE, rb"PAR1"),
    ("a LabVIEW TDMS file", _TO_TABLE, rb"TDSm"),
    ("a WAV recording", _TO_TABLE, rb"RIFF.{4}WAVE"),
    ("an SQLite database", _TO_TABLE, rb"SQLite format"),
    ("a Python pickle", "save the arrays with numpy.savez", rb"\x80[\4\5]\x95.{4}\0{4}"),
)
# These start with text, whatever follows.
_TEXT = (
    ("a VTK file", f"{_TO_GMSH}, or to arrays", r"# vtk DataFile|(<\?xml.*\s*)?<VTKFile"),
    ("an XDMF file", _TO_GMSH, r"(<[?!].*\s*)*<Xdmf"),
    ("an XML or HTML document", _TO_TABLE, r"\s*<(\?xml|!doctype|html)"),
    ("a JSON document", _TO_TABLE, r'\s*(\[\s*)?\{\s*"'),
    ("a PDF document", _TO_TABLE, r"%PDF-"),
    ("an NRRD image", _TO_ARRAY, r"NRRD000"),
    ("a MetaImage header", _TO_ARRAY, r"(ObjectType|NDims) *="),
    ("a FITS image", _TO_ARRAY, r"SIMPLE  ="),
    ("a Surfer grid", _TO_ARRAY, r"DSAA\s"),
    ("a LAS well log", _TO_TABLE, r"(#.*\n)*~V"),
    ("a Gmsh geometry", "mesh it with gmsh", r"(.*\n)*(Point|SetFactory) ?\(.*;"),
    ("an STL surface", "mesh it with gmsh", r"solid.*\s+facet"),
    ("a STEP model", "mesh it with gmsh", r"ISO-10303"),
    ("a Medit mesh", _TO_GMSH, r"\s*MeshVersionFormatted"),
    ("an Abaqus mesh", _TO_GMSH, r"(\*\*.*\n)*\*(Heading|Node)\b"),
    ("a Fluent mesh", _TO_GMSH, r'\([012] +["\d]'),
    ("a mesh in Gmsh format 1", "save it as 2.2 or 4.1", r"\$NOD\b"),
    ("a Git LFS pointer, not the data", "fetch it with git lfs pull", r"version https://git-lfs"),
)
# These have no signature.
_SUFFIXES = (
    ("a spreadsheet workbook", "save the sheet as CSV", "xls[xmb]?|ods"),
    ("a SEG-2 record", _TO_SEGY, "se?g2"),
    ("a SEG-D record", _TO_SEGY, "se?gd"),
    ("a SAC seismogram", _TO_SEGY, "sac"),
    ("a radar record", _TO_SEGY, "dzt|dt1|rd[37]"),
    ("a Python pickle", "save the arrays with numpy.savez", "pkl|pickle|pth?"),
    ("an STL surface", "mesh it with gmsh", "stl"),
    ("an Exodus mesh", _TO_GMSH, "exo|ex2"),
)


def refuse_foreign(path: PathLike, head: bytes) -> None:
    """Refuse a file, given its first bytes, if it is in a format known not to be read."""
    text, suffix = text_preview(head), Path(path).suffix.lower()[1:]
    start = (head.decode("latin-1") if text is None else text)[:4096]
    found = [row for row in _BINARY if text is None and re.match(row[2], head, re.DOTALL)]
    named = [row for row in _TEXT if re.match(row[2], start, re.IGNORECASE)]
    # A plain table may have any extension.
    named += [row for row in _SUFFIXES if text is None and re.fullmatch(row[2], suffix)]
    for name, remedy, _ in (*found, *named):
        raise file_error(path, f"is {name}, which is not read; {remedy}")
