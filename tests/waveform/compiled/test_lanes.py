import os
import platform
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

from idmalab.process.kernels import fourier
from idmalab.process.kernels.estimates import phase_angles
from idmalab.process.kernels.tiles import complex_from_tiles, load_blocks, to_tiles, zeros
from idmalab.waveform import cut_blocks
from idmalab.waveform.compiled import compiling, lane_math
from idmalab.waveform.compiled.lanes import LANES, load, store


@pytest.mark.parametrize(
    ("function", "exact", "values"),
    [
        (lane_math.tanh, np.tanh, np.linspace(-7, 7, 8001)[:-1]),
        (lane_math.exp, np.exp, np.linspace(-90, 0.5, 8000)),
        (lane_math.log, np.log, np.geomspace(1e-30, 1e30, 8000)),
        (lane_math.atanh, np.arctanh, np.linspace(-0.9999, 0.9999, 8000)),
    ],
)
def test_elementary_functions(function, exact, values):
    @numba.njit
    def apply(rows):
        for row in range(len(rows)):
            store(function(load(rows, row)), rows, row)

    rows = values.astype(np.float32).reshape(-1, LANES)
    expected = exact(rows.astype(float))
    apply(rows)
    np.testing.assert_allclose(rows, expected, atol=1e-5)


def test_angles_are_numpys_all_around_the_circle_and_at_zero():
    values = np.exp(1j * np.linspace(-3.14159, 3.14159, 3995)) * np.geomspace(1e-20, 1e20, 3995)
    values = np.r_[values, 0, 1, 1j, -1, -1j].astype(np.complex64)
    phasors = to_tiles(values)[None]
    phase_angles(phasors, angles := zeros(*phasors.shape[:2]))
    np.testing.assert_allclose(angles.ravel(), np.angle(values.astype(complex)), rtol=0, atol=5e-7)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_fft_is_vector_code_that_allocates_nothing():
    fresh = compiling.uncached(fourier.demodulate)
    fresh(zeros(1, 1, 64, 2), 0, 0.1, 0.0, zeros(1, 1, 64, 2))
    assembly = fresh.inspect_asm(fresh.signatures[0])
    assert len(re.findall(r"(?:add|sub|mul)\w*ps\b", assembly)) > 100
    assert "NRT_MemInfo_alloc" not in assembly


@pytest.mark.parametrize("start", [-200, -30, 0, 37, 1500, 2900])
def test_blocks_beyond_the_window_are_zero(start):
    window, grid = np.arange(1, 3101) * (1 + 2j), zeros(3, 64, 2) + 1
    load_blocks(window, start, 38, 0j, 1.0, grid)
    np.testing.assert_array_equal(complex_from_tiles(grid, 38), cut_blocks(window, start, 38))
    assert not grid[-1, ..., 6:].any()


def test_the_fft_is_the_same_piece_by_piece_on_a_narrow_processor():
    code = """
import numpy as np
from idmalab.process.kernels import fourier, tiles
blocks = np.random.default_rng(0).normal(size=(32, 128)).view(complex)
spectrum = tiles.zeros(1, 2, 64, 2)
fourier.demodulate(tiles.to_tiles(blocks)[None], 0, 0.0, 0.0, spectrum)
print(abs(tiles.complex_from_tiles(spectrum[0], 32) - np.fft.fft(blocks, norm="ortho"))[1:].max())
"""
    oldest = os.environ | {"NUMBA_CPU_NAME": "generic"}
    assert float(subprocess.check_output([sys.executable, "-c", code], env=oldest)) < 1e-5
