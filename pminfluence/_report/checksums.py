"""Two guards of a stored report against damage.

A seal after the end of the HDF5 data covers the whole file. It is checked before HDF5 parses that,
since a damaged file can make it hang, and other programs pass over it. And each variable has its
own checksum, which also serves in a file that xarray wrote.
"""

import hashlib
import zlib

import numpy as np
import xarray as xr

_MARK = b"\npminfluence sha256 "
_SEAL_LENGTH = len(_MARK) + 64
_CHECKSUM = "crc32"


def sealed(content: bytes) -> bytes:
    return content + _MARK + hashlib.sha256(content).hexdigest().encode()


def is_seal_broken(content: bytes) -> bool:
    """A file that never had a seal ends where its HDF5 data do."""
    if (
        _MARK in content[-2 * _SEAL_LENGTH :]
        or len(content) - _end_of_data(content) == _SEAL_LENGTH
    ):
        return content != sealed(content[:-_SEAL_LENGTH])
    return False


def _end_of_data(content: bytes) -> int:
    """From the superblock, in which its place depends on the version."""
    start = {b"\0": 40, b"\1": 44}.get(content[8:9], 28)
    return int.from_bytes(content[start : start + 8], "little")


def _checksum(values: xr.Variable) -> str:
    """Of what survives netCDF, which changes some types."""
    if values.dtype.kind in "OUT":
        content = "\n".join(map(str, values.values.ravel())).encode(errors="replace")
    else:
        numbers = values.values.astype("datetime64[s]" if values.dtype.kind == "M" else float)
        content = np.nan_to_num(numbers.astype(float), nan=-1.5e308).tobytes()
    return f"{zlib.crc32(content):08x}"


def with_checksums(tree: xr.DataTree) -> xr.DataTree:
    tree = tree.copy()
    for node in tree.subtree:
        for values in node.variables.values():
            values.attrs = {**values.attrs, _CHECKSUM: _checksum(values)}
    return tree


def changed_variables(tree: xr.DataTree) -> list[str]:
    return [
        str(name)
        for node in tree.subtree
        for name, values in node.variables.items()
        if _CHECKSUM in values.attrs and values.attrs[_CHECKSUM] != _checksum(values)
    ]
