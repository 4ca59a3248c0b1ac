import numpy as np
import pytest
from plain_numpy import PlainDecoder
from trials import frames

from idmalab.process import Joint, OneShot
from idmalab.waveform import AirFormat, ChannelModel


@pytest.mark.parametrize("kind", [Joint, OneShot])
def test_a_receiver_works_with_the_decoder_that_it_is_handed(kind):
    class Handed(kind):
        decoder = PlainDecoder

    ((frame, observation),) = frames(1, 20, AirFormat(2, 64), ChannelModel(fading=False))
    decoded = Handed(early_stop=False).decode(observation)
    np.testing.assert_array_equal(decoded.bits, frame.bits)
    assert (decoded.iterations == len(decoded.convergence)).all()  # it runs one iteration a call
