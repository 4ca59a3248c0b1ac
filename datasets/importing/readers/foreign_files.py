"""Containers that are not read: name each, and the way to convert it."""

import re
import shlex

from ....waveform.errors import DataError
from .interface import FileType, Request
from .sources import Recording

_OCTAVE = (
    "Convert it with `octave --eval \"load('{name}'); save('-v7', '{bare}-v7.mat')\"`, "
    "and import {bare}-v7.mat."
)
_PCAP = rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1\x02\0|\xa1\xb2(\xc3\xd4|\x3c\x4d)\0\x02"
_UNPACK = "Unpack it, and import the recording in it."
_AUDIO = "Save it as WAV, and import that."
_CONTAINERS = {
    rb"BLUE(EEEI|IEEE)": (
        "a Midas BLUE file",
        "Convert it with `sigmf_convert {path} {stem}`, and import {bare}.sigmf-meta.",
    ),
    rb"Octave-1-[LB]": ("in Octave's binary format", _OCTAVE),
    rb"# Created by Octave|# name: \w+\r?\n# type: ": ("in Octave's text format", _OCTAVE),
    _PCAP + rb"|\n\r\r\n.{4}(\x4d\x3c\x2b\x1a|\x1a\x2b\x3c\x4d)": (
        "a packet capture",
        "If it holds VITA-49, write the UDP payloads one after another into a file, and import that.",
    ),
    rb".{257}ustar[\0 ]": ("a tar archive", f"{_UNPACK} If it is SigMF, rename it to end in .sigmf."),
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|\x28\xb5\x2f\xfd": ("a 7z, RAR or Zstandard archive", _UNPACK),
    rb"fLaC[\0\x80]\0\0\x22|OggS\0\x02|riff\x2e\x91\xcf\x11|FORM.{4}AIF[FC]|caff\0\x01": (
        "an audio file other than WAV",
        _AUDIO,
    ),
    rb"TDSm.{4}[\x68\x69]\x12\0\0": (
        "a LabVIEW TDMS file",
        "Save its samples as a complex .npy array, and import that.",
    ),
    rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": (
        "a spreadsheet or document",
        "Save I and Q from it as CSV, and import that.",
    ),
    rb"\x80[\x02-\x05].{0,64}numpy\._?core": (
        "a Python pickle",
        "Save its array with numpy.save, and import that.",
    ),
}


def _container(request: Request) -> tuple[str, str] | None:
    return next(
        (each for start, each in _CONTAINERS.items() if re.match(start, request.head, re.DOTALL)), None
    )


def _refuse(request: Request) -> Recording:
    container, path = _container(request), request.path
    assert container
    if not path.exists():  # it came out of a compressed file
        raise DataError(
            f"{path.name} is {container[0]}, and compressed. Unpack it, and import that for the next step."
        )
    stem = str(path.with_suffix(""))
    remedy = container[1].format(name=path, bare=stem, path=shlex.quote(str(path)), stem=shlex.quote(stem))
    raise DataError(f"{path} is {container[0]}, which import does not read. {remedy}")


FILE_TYPE = FileType(_refuse, (), lambda request: _container(request) is not None, has_variables=True)
