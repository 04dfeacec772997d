"""Fixtures for the readers' tests."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import segyio

CHECKOUT = Path(__file__).resolve().parents[2]


@pytest.fixture
def mesh_folder():
    return CHECKOUT / "meshes"


@pytest.fixture
def awkward():
    """Small files with traits that are easily misread."""
    return Path(__file__).parent / "awkward"


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes unchanged, and return the path."""

    def save(content, name="file.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def saved_segy(tmp_path):
    """Save traces as SEG-Y. Keywords are trace header fields: one value, or one per trace."""

    def save(traces, *, format=5, endian="big", interval=1000, system=0, **headers):
        path = tmp_path / "traces.bin"
        spec = segyio.spec()
        spec.format, spec.endian = format, endian
        spec.tracecount, spec.samples = len(traces), np.arange(traces.shape[1])
        with segyio.create(str(path), spec) as file:
            file.bin.update(hdt=interval, mfeet=system)
            for index, trace in enumerate(traces):
                file.trace[index] = trace.astype(file.dtype)
                file.header[index] = {
                    getattr(segyio.TraceField, name): int(np.resize(value, len(traces))[index])
                    for name, value in headers.items()
                }
        return path

    return save


@pytest.fixture
def saved_matlab_73(tmp_path):
    """Save arrays as MATLAB's ``save -v7.3`` lays them out."""

    def save(**arrays):
        path = tmp_path / "new.mat"
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                stored = np.ascontiguousarray(np.atleast_2d(array).T)
                if np.iscomplexobj(stored):
                    stored = stored.view([("real", float), ("imag", float)])
                file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return path

    return save


@pytest.fixture(params=["classic", "hdf5"])
def saved_netcdf(request, tmp_path):
    """Save variables, each given as its dimensions, its values and its attributes."""

    def classic(path, variables):
        with scipy.io.netcdf_file(path, "w") as file:
            for name, (dimensions, values, attributes) in variables.items():
                for dimension, count in zip(dimensions, np.shape(values), strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, count)
                variable = file.createVariable(name, values.dtype, dimensions)
                variable[:] = values
                for key, value in attributes.items():
                    setattr(variable, key, value)

    def hdf5(path, variables):
        with h5py.File(path, "w") as file:
            for name, (_, values, attributes) in variables.items():
                file.create_dataset(name, data=values).attrs.update(attributes)
            for name, (dimensions, _, _) in variables.items():
                for index, dimension in zip(file[name].dims, dimensions, strict=True):
                    if dimension not in file:
                        index.label = dimension
                    elif dimension != name:
                        file[dimension].make_scale()
                        index.attach_scale(file[dimension])

    def save(**variables):
        {"classic": classic, "hdf5": hdf5}[request.param](tmp_path / "a.nc", variables)
        return tmp_path / "a.nc"

    return save
