import numpy as np
import pytest
from plain_numpy import ChainDecoder
from trials import frames

from idmalab.process import Joint, OneShot
from idmalab.waveform import AirFormat, ChannelModel, code_interleaver


class PlainDecoder:
    """Shares nothing with the built-in decoder but the interface."""

    def __init__(self, air_format, user):
        self.info_of_step = code_interleaver(air_format, user) // 3
        self.slots = np.arange(air_format.code_bits)[::-1]
        self.channel, self.posterior = np.zeros((2, air_format.code_bits), np.float32)

    def reset(self):
        self.chain, self.failed_checks = ChainDecoder(self.info_of_step, 1), len(self.slots)

    def iterate(self, iterations, *, early_stop):
        self.chain.iterate(2.0 * self.channel[self.slots, None])
        self.posterior[self.slots] = self.chain.code[:, 0] / 2
        code = np.bitwise_xor.accumulate(self.bits()[self.info_of_step])
        self.failed_checks = int(np.sum(code != (self.chain.code[:, 0] < 0)))
        return 1000

    def bits(self):
        return (self.chain.info[:, 0] < 0).astype(np.uint8)


@pytest.mark.parametrize("kind", [Joint, OneShot])
def test_a_receiver_works_with_the_decoder_that_it_is_handed(kind):
    class Handed(kind):
        decoder = PlainDecoder

    ((frame, observation),) = frames(1, 20, AirFormat(2, 64), ChannelModel(fading=False))
    decoded = Handed().decode(observation)
    np.testing.assert_array_equal(decoded.bits, frame.bits)
    assert (decoded.iterations % 1000 == 0).all()
