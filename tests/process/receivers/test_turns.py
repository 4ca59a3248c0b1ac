"""What passes between the users' turns, which error counts alone hardly show."""

from types import SimpleNamespace

import numpy as np
import pytest
from plain_numpy import PlainDecoder
from trials import frames, rebuilt, run, symbol_means

from idmalab.process import FullCsi, Joint, OneShot
from idmalab.process.kernels.chips import Symbols
from idmalab.process.receivers.decoding import SumProduct
from idmalab.process.receivers.mixture import Mixture
from idmalab.process.receivers.stop_rule import StopRule
from idmalab.process.receivers.user import User
from idmalab.waveform import DATA_TONES, AirFormat


class Echo(PlainDecoder):
    def iterate(self, iterations, *, early_stop):
        self.posterior[:] = self.channel
        self.chain.info = np.zeros((len(self.slots) // 3, 1))
        return 1


@pytest.mark.parametrize("kind", [OneShot, FullCsi, Joint])
def test_a_chips_own_sample_is_never_cancelled_back_into_it(kind, monkeypatch):
    class Unhelped(kind):
        decoder = Echo

    def note(user, cancel=User.cancel):
        cancelled.append(symbol_means(user)[4:, DATA_TONES])
        cancel(user)

    cancelled = []
    monkeypatch.setattr(User, "cancel", note)
    run(Unhelped(), *next(frames(1, 15, AirFormat(2, 480, spread=1))))
    assert len(cancelled) > 4
    assert not np.any(cancelled)


def test_the_stop_waits_for_every_codeword_to_hold_with_the_others_cancelled():
    users = [SimpleNamespace(index=index, present=True) for index in range(3)]
    mixture, taken = SimpleNamespace(users=users, end_round=lambda: None), []
    for user in StopRule(mixture).turns(10, users):
        taken.append(user.index)
        mixture.all_decoded = len(taken) in (3, 4) or len(taken) > 7
    assert taken == [0, 1, 2] * 3 + [0]


def test_16qam_is_demapped_with_the_decoders_priors():
    ((frame, observation),) = frames(1, 7, AirFormat(1, 2560, modulation="16qam"))
    (user,) = Mixture.from_truth(observation, frame.truth, SumProduct).users
    user.demodulate()
    certainty = []
    for _ in range(2):
        user.decode(20, early_stop=False)
        user.update_symbols(Symbols.EXTRINSIC)
        certainty.append(np.mean(np.tanh(user.decoder.channel) ** 2))
    assert certainty[1] > 1.01 * certainty[0]


def test_each_user_sees_the_others_as_they_were_last_cancelled():
    ((frame, observation),) = frames(1, 20, AirFormat(3, 160))
    mixture = Mixture.from_truth(observation, frame.truth, SumProduct)
    first, second, third = mixture.users
    rest, (one, two, three) = mixture.residual.copy(), (rebuilt(user) for user in mixture.users)
    first.response *= 2
    first.cancel()
    second.response *= 3  # and not cancelled again
    np.testing.assert_allclose(first.samples, rest + one, atol=1e-5)
    np.testing.assert_allclose(second.samples, rest - one + two, atol=1e-5)
    np.testing.assert_allclose(third.samples, rest - one + three, atol=1e-5)
