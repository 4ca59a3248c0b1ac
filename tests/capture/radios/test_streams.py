"""The receiver against a scripted streamer, which shares nothing with the virtual radios' streamers."""

from contextlib import nullcontext
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from idmalab.capture.radios.streams import Receiver
from idmalab.capture.virtual import uhd_types
from idmalab.datasets.captures.records import FrameFlag

RATE, PACKET, TICKS, LENGTH = 4e6, 100, 1_000_000, 1000
Error = uhd_types.RXMetadataErrorCode


class Scripted:
    """A radio whose samples hold their own number, counted from the commanded time."""

    rate, channels = RATE, (0,)

    def __init__(self, late=0.0, lose=(), jitter=0.0, too_late=False):
        self.late, self.lose, self.jitter, self.too_late, self.waited = late, lose, jitter, too_late, 0.0
        uhd = SimpleNamespace(types=uhd_types)
        self.driver = SimpleNamespace(uhd=uhd, now=lambda: self.waited)
        self.open_stream = lambda *arguments: self
        self.named_errors, self.ticks, self.time_spec = nullcontext, lambda: TICKS, lambda ticks: ticks
        self.get_max_num_samps = lambda: PACKET

    def issue_stream_cmd(self, command):
        self.packets = []
        if command.mode is uhd_types.StreamMode.num_done and not self.too_late:
            ticks = (command.time_spec + np.arange(command.num_samps)).tolist()
            self.packets = [ticks[start : start + PACKET] for start in range(0, len(ticks), PACKET)]
            for packet, samples in self.lose:
                del self.packets[packet][:samples]
            self.packets = [packet for packet in self.packets if packet]

    def recv(self, buffer, metadata, timeout):
        if not self.packets:
            self.waited += timeout
            metadata.error_code, self.too_late = Error.late if self.too_late else Error.timeout, False
            return 0
        packet, self.jitter = self.packets.pop(0), -self.jitter
        stamp = (packet[0] + Fraction(self.late + self.jitter)) / Fraction(RATE)
        buffer.reshape(-1)[: len(packet)] = (np.array(packet) - TICKS + 5000) % 30_000
        metadata.error_code, metadata.has_time_spec = Error.none, True
        metadata.time_spec = SimpleNamespace(to_ticks=lambda rate: round(stamp * Fraction(rate)))
        metadata.end_of_burst = not self.packets
        return len(packet)


def window_from(radio):
    receiver = Receiver(radio)
    receiver.request(TICKS, LENGTH)
    return receiver.collect(TICKS, LENGTH)


@pytest.mark.parametrize("late", [0, 1.2, 2.1, 7.1, 41.9, 200.3, -3.2])
def test_a_late_first_stamp_spoils_nothing_and_samples_lie_at_their_stamps(late):
    window = window_from(Scripted(late))
    assert (window.ticks, window.flags) == (TICKS, 0)
    np.testing.assert_array_equal(window.raw[:, 0], 5000 - round(late) + np.arange(LENGTH))


def test_stamps_half_way_between_ticks_make_no_gap():
    window = window_from(Scripted(2.5, jitter=0.04))
    assert not window.flags and (np.diff(window.raw[:, 0]) == 1).all()


@pytest.mark.parametrize("lose", [(0, PACKET), (0, 5), (-5, PACKET), (-5, 1)])
def test_a_silent_loss_is_flagged_wherever_it_falls_and_shifts_nothing(lose):
    window = window_from(Scripted(7.1, lose=[lose]))
    assert window.flags == FrameFlag.SEQUENCE_GAP
    assert window.raw[-1, 0] == 5000 - 7 + LENGTH - 1


def test_a_late_command_that_is_reported_only_on_a_timeout_costs_little_time():
    radio = Scripted(too_late=True)
    assert window_from(radio).flags == FrameFlag.LATE_COMMAND
    assert radio.waited < 0.05
