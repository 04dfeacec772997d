"""The text of ``asi-firedrake inspect``: what was understood of a file.

It leaves out the file's name, encoding and delimiter, so that ordinary variants of a file agree.
"""

import hashlib
import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .files import FileWarning, PathLike, checked_size, file_error, listed_files, shape_text
from .formats.arrays import ARCHIVE_FORMATS, open_archive
from .formats.detection import detect_format
from .formats.segy import TRACE_FORMATS, Traces, open_traces
from .meshes.info import group_text, read_mesh_info
from .models import formats as model_formats
from .models import options as model_options
from .models.media import GridModel, MeshModel, box_text
from .models.options import ModelOptions, axis_names
from .models.stored_grid import StoredGrid, build_grid, still_to_give, value_meaning
from .models.variables import model_variables
from .observations import formats as observation_formats
from .observations.arrays import holds_survey
from .observations.formats import ObservationOptions
from .observations.gathers import has_offsets, is_live, pressure_traces, sample_interval
from .observations.reader import from_records
from .observations.touchstone import POSITIONS_HINT, read_network
from .observations.trace_positions import trace_positions
from .options import alternatives, check_choice
from .text import read_text
from .units import METRES_PER_UNIT

Facts = list[tuple[str, object]]

_FORMATS = {
    "model": model_options.FORMATS,
    "observations": observation_formats.FORMATS,
    "mesh": ("gmsh",),
}
_OPTIONS = {
    "model": {field.name for field in fields(ModelOptions)},
    "observations": {field.name for field in fields(ObservationOptions)},
    "mesh": {"format"},
}


def describe(path: PathLike, **options: Any) -> str:
    """Describe a model, mesh or observation file, given any options of its reader."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FileWarning)
        facts = _facts(path, {name: value for name, value in options.items() if value is not None})
    notes = [one.message.cause for one in caught if isinstance(one.message, FileWarning)]
    facts += [("note", note) for note in dict.fromkeys(notes)]
    return "\n".join(f"{label + ':':<16}{value}" for label, value in facts)


def _facts(pattern: PathLike, options: dict[str, Any]) -> Facts:
    paths = listed_files(pattern)
    path = paths[0]
    all_formats = dict.fromkeys(format for formats in _FORMATS.values() for format in formats)
    format = check_choice(path, "format", options.get("format"), all_formats) or detect_format(path)
    kind = _kind(path, format, options) if len(paths) == 1 else "observations"
    if unknown := sorted(options.keys() - _OPTIONS[kind]):
        raise file_error(
            path,
            f"{unknown[0]} is no option for this file ({kind}); its options are "
            f"{', '.join(sorted(_OPTIONS[kind]))}",
        )
    if kind == "mesh":
        return _mesh_facts(path)
    if kind == "model":
        return _model_facts(path, model_options.checked_options(path, ModelOptions(**options)))
    checked = observation_formats.checked_options(path, ObservationOptions(**options))
    if format in TRACE_FORMATS and checked.frequencies is None:
        return _gather_facts(paths, format, checked)
    if format == "touchstone" and checked.positions is None:
        frequency, parameters, _ = read_network(path, checked.encoding)
        facts: Facts = [("kind", "observations"), ("format", format), ("ports", len(parameters.T))]
        return [*facts, _frequency_fact(frequency), *_requests({"positions": POSITIONS_HINT})]
    return _observation_facts(paths, checked)


def _kind(path: PathLike, format: str, options: dict[str, Any]) -> str:
    """Tell a model from observations by the format, then the options, then the content."""
    if format == "text" and "format" not in options and "dtype" not in options:
        text = read_text(path, encoding=options.get("encoding"), lenient=True)
        is_table = "names" in options or observation_formats.text_observation_format(text, {})
        return "observations" if is_table else "model"
    kinds = [kind for kind, formats in _FORMATS.items() if format in formats]
    kinds = [kind for kind in kinds if options.keys() <= _OPTIONS[kind]] or kinds
    if len(kinds) == 1:
        return kinds[0]
    if format in ARCHIVE_FORMATS:
        with open_archive(path, format) as archive:
            is_survey = holds_survey(archive)
    else:
        traces = open_traces(path, format, options.get("headers"))
        # A model is positive nearly everywhere.
        is_survey = has_offsets(traces) and any(
            (block < 0).mean() > 0.01 or np.median(block) <= 1e-3 * block.max()
            for block in traces.blocks()
        )
    return "observations" if is_survey else "model"


def _mesh_facts(path: PathLike) -> Facts:
    mesh = read_mesh_info(path)
    interior = {n: name for n, name in mesh.boundaries.items() if n in mesh.topology.interior}
    return [
        ("kind", "mesh"),
        ("format", f"gmsh {mesh.version}, {'binary' if mesh.binary else 'text'}"),
        ("dimension", mesh.dimension),
        ("nodes", mesh.node_count),
        ("cells", f"{mesh.cell_count} ({mesh.cell_type})"),
        ("box", box_text(mesh.box)),
        ("boundaries", group_text(mesh.boundaries)),
        *([("interior", group_text(interior))] if interior else []),
        ("regions", group_text(mesh.regions)),
        *_fingerprint(mesh.points),
    ]


def _model_facts(path: PathLike, options: ModelOptions) -> Facts:
    format = model_formats.model_format(path, options)
    facts: Facts = [("kind", "model"), ("format", format)]
    if format == "raw" and (wanted := model_formats.raw_options_to_give(options)):
        later = [name for name in ("axes", "spacing", "units") if vars(options)[name] is None]
        facts += [("size", f"{checked_size(path)} bytes, with no header"), *_requests(wanted)]
        return facts + ([("and then", ", ".join(later))] if later else [])
    if format in ARCHIVE_FORMATS and options.variable is None:
        with open_archive(path, format) as archive:
            is_open = len(model_variables(archive)) != 1
            if is_open and not model_formats.is_mesh_model(archive):
                request = {"variable": "for a model; or names, for observations"}
                return [*facts, ("arrays", archive.listing()), *_requests(request)]

    stored = model_formats.read_stored(path, format, options)
    if isinstance(stored, MeshModel):
        mesh = f"{len(stored.points)} points, {len(stored.cells)} cells"
        facts += [("mesh", mesh), ("quantity", "squared_speed"), ("values", _range(stored.values))]
        facts += _fingerprint(stored.values)
        return [*facts, ("box", box_text(stored.box)), ("speed", _range(np.sqrt(stored.values)))]

    array = stored.array
    facts += [("shape", shape_text(array.shape)), *(("note", note) for note in stored.notes)]
    if format in TRACE_FORMATS:
        facts += _trace_facts([open_traces(path, format, options.headers)])
    if array.dtype.kind == "c" and array.size:
        facts += [("real parts", _range(array.real)), ("imaginary", _range(array.imag))]
        facts += _fingerprint(np.stack([array.real, array.imag]))
    elif array.dtype.kind in "biuf" and array.size:
        facts += [("values", _range(array)), *_fingerprint(array)]
    if cause := stored.unfit():
        return [("kind", "array"), *facts[1:], ("note", cause)]
    if format in TRACE_FORMATS and options.fill is None and len(np.unique(array[array < 0])) > 1:
        note = "negative values: amplitudes, not a model; nor do the headers place shot gathers"
        return [("kind", "traces"), *facts[1:], ("note", note)]
    return facts + _interpretation(path, stored, options)


def _interpretation(path: PathLike, stored: StoredGrid, options: ModelOptions) -> Facts:
    facts: Facts = []
    if axes := options.axes or stored.axes:
        facts.append(("axes", ", ".join(axis_names(path, axes, stored.array.ndim))))
    meaning = zip(("quantity", "units"), value_meaning(path, stored, options), strict=True)
    facts += [(label, value) for label, value in meaning if value]
    wanted = still_to_give(path, stored, options)
    if not stored.needs_range and options.fill is None and (count := stored.gaps().sum()):
        wanted["fill"] = f"what {count} values stand for that are missing, zero or negative"
    if wanted:
        return facts + _requests(wanted)
    return facts + _grid_facts(build_grid(path, stored, options))


def _grid_facts(model: GridModel) -> Facts:
    unit = f" {model.length_unit}" if model.length_unit else ""
    speed_unit = unit and f"{unit}/s"
    top, bottom = (np.sqrt(model.values[..., end]).mean() for end in (-1, 0))
    return [
        ("grid", f"{shape_text(model.values.shape)} ({', '.join('xyz'[: len(model.axes)])})"),
        ("box", box_text(model.box) + unit),
        ("spacing", ", ".join(f"{axis[1] - axis[0]:.7g}" for axis in model.axes) + unit),
        ("speed", _range(np.sqrt(model.values)) + speed_unit),
        ("mean speed", f"{top:.6g} at the top, {bottom:.6g} at the bottom"),
        *([] if model.attenuation is None else [("1 / Q", _range(model.attenuation))]),
    ]


def _trace_facts(files: list[Traces]) -> Facts:
    stated, own = files[0].stated_intervals()
    return [
        ("traces", f"{sum(map(len, files))} x {max(one.counts.max() for one in files)} samples"),
        ("samples", files[0].sample_text),
        ("interval field", f"{stated or own[0]:g}"),
    ]


def _gather_facts(paths: list[PathLike], format: str, options: ObservationOptions) -> Facts:
    files = [pressure_traces(open_traces(path, format, options.headers)) for path in paths]
    files = [traces.select(is_live(traces)) for traces in files]
    placed = trace_positions(files, options.positions, options.dimension, options.keep_offsets)
    source, receiver = map(np.vstack, list(zip(*placed, strict=True))[:2])
    digest, total, extremes = hashlib.sha256(), 0.0, []
    for block in (block for traces in files for block in traces.blocks()):
        digest.update(_canonical(block).data)
        total += block.sum(dtype=float)
        extremes += [block.min(), block.max()]
    nyquist = 0.5 / max(map(sample_interval, files))
    return [
        ("kind", "observations (shot gathers in time)"),
        ("format", format),
        *_trace_facts(files),
        *_position_facts(source, receiver, files[0].length_unit),
        ("values", _range(np.array(extremes))),
        ("sum", f"{total:.12g}"),
        ("checksum", digest.hexdigest()[:16]),
        *_requests({"frequencies": f"in Hz, below {nyquist:g}"}),
    ]


def _observation_facts(paths: list[PathLike], options: ObservationOptions) -> Facts:
    format, files = observation_formats.read_records(paths, options, need_values=False)
    records = files[paths[0]]
    unit = options.length_unit or records.length_unit
    survey = from_records(files, replace(options, length_unit=unit))
    facts: Facts = [
        ("kind", "survey geometry, with no values" if records.value is None else "observations"),
        ("format", format),
        *(("note", note) for note in records.notes),
        ("measurements", f"{len(survey)}, of which {(survey.weight == 0).sum()} missing"),
        _frequency_fact(survey.frequency),
        *_position_facts(survey.source, survey.receiver, unit),
        ("weights", _range(survey.weight)),
    ]
    if survey.polarisation:
        facts.append(("polarisation", survey.polarisation))
    columns = [survey.frequency, survey.source, survey.receiver, survey.weight]
    for label, field in (("|incident|", survey.incident), ("|values|", survey.value)):
        if field is not None and records.value is not None:
            facts.append((label, _range(np.abs(field))))
            columns += [field.real, field.imag]
    # The rows of a table may come in any order.
    table = np.column_stack(columns)
    order = np.lexsort(table.T[::-1])
    if records.value is not None:
        facts.append(("sum", f"{survey.value[order].sum():.12g}"))
    facts.append(("checksum", _checksum(table[order])))
    if options.length_unit is None and unit not in (None, "m"):
        facts += _requests({"length_unit": f"the unit to work in: {alternatives(METRES_PER_UNIT)}"})
    return facts


def _frequency_fact(frequency: np.ndarray) -> tuple[str, str]:
    distinct = np.unique(frequency)
    listed = ", ".join(f"{f:.7g}" for f in distinct[:20]) + ", ..." * (len(distinct) > 20)
    return "frequencies", f"{len(distinct)}: {listed} Hz"


def _position_facts(source: np.ndarray, receiver: np.ndarray, unit: str | None) -> Facts:
    facts: Facts = [("dimension", source.shape[1]), ("length unit", unit or "not stated")]
    for label, points in (("sources", source), ("receivers", receiver)):
        # Rounding keeps the 1e-17 of a sine out of the text.
        noise = 1e-14 * np.abs(points).max()
        shown = np.where(np.abs(points) < noise, 0, points)
        box = tuple(zip(shown.min(axis=0), shown.max(axis=0), strict=True))
        facts.append((label, f"{len(np.unique(points + 0.0, axis=0))} in {box_text(box)}"))
    return facts


def _requests(wanted: dict[str, str]) -> Facts:
    return [("still to give", f"{name} ({hint})") for name, hint in wanted.items()]


def _range(values: np.ndarray) -> str:
    return f"{np.fmin.reduce(values, None):.7g} to {np.fmax.reduce(values, None):.7g}"


def _fingerprint(values: np.ndarray) -> Facts:
    with np.errstate(invalid="ignore", over="ignore"):
        return [("sum", f"{np.nansum(_canonical(values)):.12g}"), ("checksum", _checksum(values))]


def _checksum(values: np.ndarray) -> str:
    return hashlib.sha256(_canonical(values).data).hexdigest()[:16]


def _canonical(values: np.ndarray) -> np.ndarray:
    """Equal numbers get equal bytes, whatever their type; adding zero takes the sign off -0."""
    return np.ascontiguousarray(values.astype(float) + 0.0, "<f8")
