"""Loading the kernels ahead of a run, so that forked workers share them and no frame's time includes them."""

import copy
from collections.abc import Iterable

import numpy as np

from ...waveform.air_format import FFT_SIZE, AirFormat
from ...waveform.channel.model import ChannelModel, simulate_window
from ...waveform.compiled.compiling import loading_kernels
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
    model = ChannelModel(fading=False, antennas=antennas, power_db=(0, -30))
    window, truth = simulate_window(
        air_format, trigger_payloads(air_format, 0), 20, model, np.random.default_rng(0)
    )
    observation, energy = (
        Observation(window, air_format, front_end=False),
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
