"""The true channel of a recorded window, from what the virtual air did to each user's burst."""

import math

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE, SLOT_LENGTH, AirFormat
from ...waveform.arrays import Samples
from ...waveform.channel_state import ChannelState
from ...waveform.modulator import ofdm_modulate, preamble_symbols
from ..radios.streams import ROUNDING_NOISE
from ..triggers.trigger import IDLE_BEFORE, window_length
from .air import Air, Arrival
from .board import Board


def true_channel(air: Air, base: Board, air_format: AirFormat, ticks: int) -> ChannelState:
    """For the window that began at `ticks`. A user that was not heard has a response of zero.

    The responses hold the radios' filters. Images, leaks and spurs have no place in a ChannelState.
    """
    channels, users, length = base.channels["rx"], air_format.users, window_length(air_format)
    heard: dict[tuple[int, int], tuple[Arrival, float, float]] = {}
    for antenna, channel in enumerate(channels):
        for burst, arrival in air.arrivals(base, channel, ticks, length):
            user = burst.sender.user
            if user is not None and (antenna, user) not in heard and burst.samples.any():
                lead, level = _find_frame(burst.samples, air_format, user)
                begin = arrival.first - ticks + arrival.delay + lead / (1 + arrival.drift)
                heard[antenna, user] = arrival, begin, level
    start = math.floor(min((begin for _, begin, _ in heard.values()), default=IDLE_BEFORE))
    cfo, drift, phase = np.zeros(users), np.zeros(users), np.zeros((users, air_format.blocks))
    response = np.zeros((len(channels), users, FFT_SIZE), complex)
    for (antenna, user), (arrival, begin, level) in heard.items():
        firsts = (
            ticks - arrival.first + start + CYCLIC_PREFIX_LENGTH + BLOCK_LENGTH * np.arange(air_format.blocks)
        )
        cfo[user], drift[user] = arrival.cfo * FFT_SIZE, arrival.drift
        response[antenna, user] = level * arrival.response(begin - start)
        phase[user] = 2 * np.pi * arrival.cfo * firsts
        if arrival.wander is not None:
            phase[user] += arrival.wander.take(firsts[:, None] + np.arange(FFT_SIZE), mode="clip").mean(1)
    chains = [air.receive_chains[base, channel] for channel in channels]
    noise = np.array([chain.noise_variance() + ROUNDING_NOISE for chain in chains])
    dc = np.array([chain.dc_offset(ticks, length) for chain in chains])
    if len(channels) > 1:
        return ChannelState(start, cfo, response, phase, drift, noise, dc)
    return ChannelState(start, cfo, response[0], phase, drift, float(noise[0]), complex(dc[0]))


def _find_frame(sent: Samples, air_format: AirFormat, user: int) -> tuple[int, float]:
    """Where the frame begins among a burst's zeros, and the level at which it was sent, from its preamble."""
    preamble = ofdm_modulate(preamble_symbols(air_format)).ravel()
    first, slack = int((sent != 0).argmax()), 4  # at a low level the first samples may round to zero
    nearby = np.pad(sent[first : first + SLOT_LENGTH], (slack, 0))
    levels = np.abs(np.correlate(nearby, preamble)) / np.linalg.norm(preamble) ** 2
    return first - slack + int(levels.argmax()) - user * SLOT_LENGTH, float(levels.max())
