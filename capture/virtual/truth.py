"""The true channel of a recorded window, from what the virtual air did to each user's burst."""

import math

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE, SLOT_LENGTH, AirFormat
from ...waveform.arrays import Samples
from ...waveform.channel_state import ChannelState
from ...waveform.modulator import ofdm_modulate, preamble_symbols
from ..radios.streams import BURST_PADDING, ROUNDING_NOISE
from ..triggers.trigger import IDLE_BEFORE, window_length
from .air import Air, Arrival
from .board import Board


def true_channel(air: Air, base: Board, air_format: AirFormat, ticks: int) -> ChannelState:
    """For the window that began at `ticks`. A user that was not heard has a response of zero."""
    heard = {
        burst.sender.user: (burst.samples, arrival)
        for burst, arrival in air.arrivals(base, ticks, window_length(air_format))
        if burst.sender.user is not None
    }
    begins = {user: _frame_begin(arrival) + (arrival.first - ticks) for user, (_, arrival) in heard.items()}
    start = math.floor(min(begins.values(), default=IDLE_BEFORE))
    users = air_format.users
    state = ChannelState(
        start=start,
        cfo=np.zeros(users),
        response=np.zeros((users, FFT_SIZE), complex),
        phase=np.zeros((users, air_format.blocks)),
        clock_drift=np.zeros(users),
        noise_variance=air.noise_variance(base) + ROUNDING_NOISE,
        dc_offset=air.dc_offset(base),
    )
    for user, (sent, arrival) in heard.items():
        firsts = (
            ticks - arrival.first + start + CYCLIC_PREFIX_LENGTH + BLOCK_LENGTH * np.arange(air_format.blocks)
        )
        state.cfo[user], state.clock_drift[user] = arrival.cfo * FFT_SIZE, arrival.drift
        state.response[user] = _amplitude(sent, air_format, user) * arrival.response(begins[user] - start)
        state.phase[user] = 2 * np.pi * arrival.cfo * firsts
        if arrival.wander is not None:
            state.phase[user] += arrival.wander.take(firsts[:, None] + np.arange(FFT_SIZE), mode="clip").mean(
                1
            )
    return state


def _frame_begin(arrival: Arrival) -> float:
    return arrival.delay + BURST_PADDING / (1 + arrival.drift)


def _amplitude(sent: Samples, air_format: AirFormat, user: int) -> float:
    """The level at which a burst was sent, from its preamble."""
    slot = sent[BURST_PADDING + user * SLOT_LENGTH :][:SLOT_LENGTH]
    return float(np.linalg.norm(slot) / np.linalg.norm(ofdm_modulate(preamble_symbols(air_format))))
