"""Files in the formats of other tools. A dict is a struct, and a list is a cell array."""

import itertools
import struct

import h5py
import numpy as np
import scipy.io


class StructArray(dict):
    """A struct array, as a list of the entries of each field."""


class Object:
    """An instance of a MATLAB class."""

    def __init__(self, name):
        self.name = name


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _for_scipy(value):
    if isinstance(value, StructArray):
        rows = list(zip(*value.values(), strict=True))
        return np.array(rows, [(name, object) for name in value])
    if isinstance(value, dict):
        return {name: _for_scipy(x) for name, x in value.items()}
    if isinstance(value, list):
        cells = np.empty(len(value), object)
        for index, entry in enumerate(value):
            cells[index] = _for_scipy(entry)
        return cells
    return value


def _element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def _opaque(name, kind):
    """What SciPy's reader expects of class 17, as in `data/with_object.mat`."""
    numbers = np.array([0xDD000000, 2, 1, 1, 1, 1], "<u4").tobytes()
    shape = _element(5, struct.pack("<ii", 6, 1))
    inner = _element(6, struct.pack("<II", 13, 0)) + shape + _element(1, b"") + _element(6, numbers)
    texts = b"".join(_element(1, text.encode()) for text in (name, "MCOS", kind))
    return _element(14, _element(6, struct.pack("<II", 17, 0)) + texts + _element(14, inner))


def save_mat(path, arrays, **options):
    plain = {name: x for name, x in arrays.items() if not isinstance(x, Object)}
    scipy.io.savemat(path, _for_scipy(plain), appendmat=False, **options)
    objects = b"".join(_opaque(name, x.name) for name, x in arrays.items() if name not in plain)
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + objects + whole[128:])


def save_mat73(path, arrays):
    """The layout of MATLAB's `-v7.3`: HDF5 behind a 512-byte header, with the axes reversed."""
    numbers = itertools.count()

    def references(group, name, entries):
        store = group.file.require_group("#refs#")
        cells = [[write(store, str(next(numbers)), entry).ref] for entry in entries]
        return group.create_dataset(name, data=np.array(cells, h5py.ref_dtype))

    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, entry in value.items():
                (references if isinstance(value, StructArray) else write)(node, field, entry)
        elif isinstance(value, list):
            node, kind = references(group, name, value), "cell"
        elif isinstance(value, Object):
            node, kind = group.create_dataset(name, data=np.ones((1, 6), "u4")), value.name
            node.attrs["MATLAB_object_decode"] = 3
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _flat(arrays, prefix=""):
    for name, value in arrays.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}/")
        else:
            yield prefix + name, value


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, value in _flat(arrays):
            file[name] = value


def save_nested_npz(path, arrays):
    save_npz(path, dict(_flat(arrays)))
