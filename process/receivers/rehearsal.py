"""Loading the kernels ahead of a run, so that forked workers share them and no frame's time includes them."""

import copy
from collections.abc import Iterable

import numpy as np

from ...waveform.air_format import FFT_SIZE, AirFormat
from ...waveform.channel_state import ChannelState
from ...waveform.compiled.compiling import loading_kernels
from ...waveform.modulator import encode, resource_grid, with_prefixes
from ...waveform.search.frame_sync import FrameSync
from ...waveform.search.rehearsal import rehearse_search
from ...waveform.sequences import trigger_payloads
from ..kernels.sparse_channel import TAPS, estimate_response
from .base import BuiltinReceiver
from .decoding import decode_chips
from .interface import InformedReceiver, Observation, Receiver


def warm_up(receivers: Iterable[object], modulation: str = "bpsk", antennas: int = 1) -> None:
    """Load or compile the kernels that the search and these receivers use in a clean band."""
    with loading_kernels(compile_ahead):
        for receiver in receivers:
            if isinstance(receiver, BuiltinReceiver):
                _rehearse(receiver, modulation, min(antennas, 2))
        rehearse_search()


def compile_ahead() -> None:
    """About half of the work, in the order that `warm_up` comes to it."""
    tones = np.ones((1, FFT_SIZE))
    estimate_response(tones + 0j, tones, np.ones(TAPS), np.zeros(1), 1, 0.0, tones.astype(np.complex64))
    decode_chips(air_format := AirFormat(1, 16), 0, np.ones(air_format.chips))
    rehearse_search()


def _rehearse(receiver: BuiltinReceiver, modulation: str, antennas: int) -> None:
    """Decode a small frame, one of whose users is too weak. The search waits until last."""
    air_format = AirFormat(users=2, info_bits=64, modulation=modulation)
    grid = resource_grid(air_format, 0, encode(air_format, 0, trigger_payloads(air_format, 0)[0]))
    noise = np.random.default_rng(0).normal(0, 0.05, (antennas, 2 * air_format.frame_length)).view(complex)
    window = (with_prefixes(np.fft.ifft(grid, norm="ortho")) + noise).astype(np.complex64)
    truth = ChannelState(
        start=0,
        cfo=np.zeros(2),
        response=np.ones((antennas, 2, FFT_SIZE), complex) * [[1], [0.03]],
        phase=np.zeros((2, air_format.blocks)),
        clock_drift=np.zeros(2),
        noise_variance=np.full(antennas, 0.005),
        dc_offset=np.zeros(antennas, complex),
    ).select(range(antennas))
    observation, energy = (
        Observation(window if antennas > 1 else window[0], air_format, front_end=False),
        np.abs(truth.response[..., 1]) ** 2,
    )
    vars(observation)["sync"] = FrameSync(
        truth.start, truth.start, truth.cfo, energy, truth.noise_variance, truth.dc_offset
    )
    receiver = copy.copy(receiver)
    object.__setattr__(receiver, "antennas", "all")
    if isinstance(receiver, InformedReceiver):
        receiver.decode_with_truth(observation, truth)
    elif isinstance(receiver, Receiver):
        receiver.decode(observation)
