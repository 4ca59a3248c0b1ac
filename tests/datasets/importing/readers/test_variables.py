"""MATLAB, Octave, .npz and HDF5: files of named arrays."""

import re
import shutil
import subprocess

import h5py
import numpy as np
import pytest
import scipy.io

from idmalab.waveform.errors import DataError, SettingsError


def save_hdf5(file, variables, is_matlab):
    for name, value in variables.items():
        if isinstance(value, dict):
            save_hdf5(file.create_group(name), value, is_matlab)
        elif is_matlab and isinstance(value, str):
            file[name] = np.array([[ord(each)] for each in value], "u2")
            file[name].attrs["MATLAB_class"] = np.bytes_("char")
        elif is_matlab and np.asarray(value).dtype == object:
            save_hdf5(
                cells := file.require_group("/#refs#"), {str(i): each for i, each in enumerate(value)}, True
            )
            file[name] = np.array([[cells[str(i)].ref] for i in range(len(value))], h5py.ref_dtype)
            file[name].attrs["MATLAB_class"] = np.bytes_("cell")
        else:
            file[name] = np.atleast_2d(value).T if is_matlab else value


@pytest.fixture
def save(tmp_path):
    def run(kind, **variables):
        path = tmp_path / {"npz": "a.npz", "zipped": "a.npz", "hdf5": "a.h5"}.get(kind, "a.mat")
        if kind in ("npz", "zipped"):
            (np.savez if kind == "npz" else np.savez_compressed)(path, **variables)
        elif kind in ("v6", "v7"):
            scipy.io.savemat(path, variables, do_compression=kind == "v7")
        else:
            with h5py.File(path, "w", userblock_size=512 * (kind == "v7.3")) as file:
                save_hdf5(file, variables, kind == "v7.3")
        return path

    return run


def cell(*items):
    result = np.empty(len(items), object)
    result[:] = items
    return result


@pytest.mark.parametrize("kind", ["npz", "zipped", "hdf5", "v6", "v7", "v7.3"])
class TestEveryContainer:
    def test_an_analysers_variables(self, read, save, signal, kind):
        time = "2023-11-14T23:13:20.5+01:00"
        result = read(save(kind, Y=signal, XDelta=2.5e-7, InputCenter=2.4e9, DateTime=time, t=np.arange(3e3)))
        assert np.array_equal(result.samples, signal)
        assert (result.sample_rate, result.centre_frequency) == (4e6, 2.4e9)
        assert result.utc_ns == 1_700_000_000_500_000_000
        assert re.search(r"variable Y of .*; t is not used", result.notes)

    @pytest.mark.parametrize("names", [("I", "Q"), ("rx_re", "rx_im"), ("dataI", "dataQ"), ("real", "imag")])
    def test_separate_i_and_q(self, read, save, pairs, signal, kind, names):
        result = read(save(kind, **{names[1]: pairs[:, 1], names[0]: pairs[:, 0]}, Ch1_Clock_Hz=4e6))
        assert np.array_equal(result.samples, signal)
        assert (result.details["variable"], result.sample_rate) == (",".join(names), 4e6)

    def test_what_cannot_be_the_recording_is_passed_over(self, read, save, pairs, signal, kind):
        path = save(kind, preamble=signal[:320], bits=pairs > 0 if "v" in kind else (pairs > 0) * 1, rx=pairs)
        assert np.array_equal(read(path).samples, signal)

    def test_every_choice_offered_works(self, read, save, pairs, signal, kind):
        path = save(kind, tx=signal * 2, rx=pairs, i=pairs[:, 0] * 3, q=pairs[:, 1] * 3)
        with pytest.raises(SettingsError, match="several signals") as error:
            read(path)
        names = str(error.value).split("one of: ")[1].rstrip(".").split(", ")
        assert {name: read(path, variable=name).samples[0] / signal[0] for name in names} == pytest.approx(
            {"tx": 2, "rx": 1, "i,q": 3}
        )


@pytest.mark.parametrize("kind", ["hdf5", "v6", "v7", "v7.3"])
def test_structs_are_searched_and_keep_their_own_rates(read, save, signal, kind):
    path = save(kind, tx={"iq": -signal, "fs": 1e6, "fc": 1e9}, run={"rx": {"iq": signal}, "fs": 4e6}, fs=9e6)
    with pytest.raises(SettingsError, match=r"run.rx.iq"):
        read(path)
    result = read(path, variable="run/rx/iq" if kind == "hdf5" else "run.rx.iq")
    assert np.array_equal(result.samples, signal)
    assert result.sample_rate == 4e6
    assert np.isnan(result.centre_frequency)


@pytest.mark.parametrize("kind", ["v6", "v7", "v7.3"])
def test_cells(read, save, signal, kind):
    assert np.array_equal(read(save(kind, c=cell("note", signal))).samples, signal)
    path = save(kind, c=cell(signal, -signal))
    with pytest.raises(SettingsError, match=re.escape("'c{:}', 'c{1}', 'c{2}'")):
        read(path)
    assert np.array_equal(read(path, variable="c{2}").samples, -signal)
    both = read(path, variable="c{:}")
    assert np.array_equal(both.samples.reshape(both.shape), [signal, -signal])


def test_a_struct_array(read, save, signal):
    runs = np.array([(signal, 1e6), (-signal, 2e6)], [("rx", object), ("fs", object)])
    result = read(save("v7", run=runs), variable="run(2).rx")
    assert np.array_equal(result.samples, -signal)
    assert result.sample_rate == 2e6


@pytest.mark.parametrize("fields", [("r", "i"), ("I", "Q"), ("re", "im")])
def test_hdf5_records_attributes_and_links(read, pairs, signal, tmp_path, fields):
    with h5py.File(tmp_path / "a.dat", "w") as file:
        data = file.create_dataset(
            "g/iq", data=pairs.view([(name, "<i2") for name in fields]), compression="gzip"
        )
        data.attrs["sample_rate"], file.attrs["center_frequency"] = 4e6, [2.4e9]
        file["g/loop"], file["away"] = file["g"], h5py.ExternalLink("other.h5", "/x")
    result = read(tmp_path / "a.dat")
    assert np.array_equal(result.samples, signal)
    assert (result.sample_rate, result.centre_frequency) == (4e6, 2.4e9)


def test_arrays_that_a_loop_saved_into_one_npy(read, signal, tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        for part in np.split(signal, [1000, 1700]):
            np.save(file, part)
        file.write(b"rest")
    result = read(tmp_path / "a.npy")
    assert np.array_equal(result.samples, signal)
    assert "4 bytes" in result.warnings


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_what_octave_writes_is_read_or_converts_as_advised(read, save, signal, tmp_path):
    save("v6", s={"c": cell("note", signal.astype(complex).reshape(2, -1)), "fs": 4e6})
    kinds = ("hdf5", "v7", "text", "binary")
    script = "load a.mat; " + "".join(f"save -{kind} {kind}.mat s; " for kind in kinds)
    subprocess.run(["octave", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    for kind in kinds:
        path = tmp_path / f"{kind}.mat"
        if kind in ("text", "binary"):
            with pytest.raises(DataError, match=f"Octave's {kind}") as error:
                read(path)
            command, converted = re.search(r"`(.*)`, and import (.*)\.$", str(error.value)).groups()
            subprocess.run(command, shell=True, check=True, capture_output=True)
            path = tmp_path / converted
        result = read(path)
        assert np.array_equal(result.samples.reshape(result.shape, order="F").ravel(), signal)
        assert result.sample_rate == 4e6
