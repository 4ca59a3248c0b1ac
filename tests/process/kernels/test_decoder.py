import itertools

import numpy as np
import pytest
from plain_numpy import ChainDecoder
from scipy.stats import binomtest

from idmalab.process import decode_chips
from idmalab.process.kernels.decoder import CodeGraph, RepeatAccumulateDecoder
from idmalab.waveform import AirFormat, SettingsError, encode, trigger_payloads

# With each info bit in one check, the graph is a chain. Such a bit also cuts the accumulator, since its check
# passes nothing on. So in TREE no message travels a cycle: bit 0 joins three runs of checks, and bits 1 and 2
# each join one more. Only those three bits' own beliefs, and the code bits', are then exact.
CHAIN = np.array([3, 0, 6, 1, 8, 5, 2, 7, 4])
TREE = np.array([0, 1, 3, 0, 2, 4, 0, 5, 1, 6, 2])
cycle_free = pytest.mark.parametrize(("code", "exact"), [(CHAIN, slice(None)), (TREE, slice(3))])


def accumulate(bits, info_of_step):
    return np.bitwise_xor.accumulate(bits[..., info_of_step], axis=-1)


def decoded(graph, llrs, iterations, min_sum=False):
    decoder = RepeatAccumulateDecoder(graph, min_sum=min_sum)
    decoder.set_channel(llrs / 2)
    decoder.iterate(iterations, early_stop=False)
    return decoder


def every_word(code, llrs):
    bits = np.array(list(itertools.product((0, 1), repeat=code.max() + 1)))
    signs = 1 - 2 * accumulate(bits, code)
    return 1 - 2 * bits, signs, signs @ llrs / 2


@cycle_free
def test_sum_product_equals_exhaustive_map(code, exact):
    for llrs in np.random.default_rng(0).normal(0, 2, (20, len(code))):
        info_signs, code_signs, likelihoods = every_word(code, llrs)
        weights = np.exp(likelihoods) / np.exp(likelihoods).sum()
        decoder = decoded(CodeGraph.from_steps(code), llrs, 30)
        np.testing.assert_allclose(decoder.info_beliefs()[exact], (weights @ info_signs)[exact], atol=2e-4)
        np.testing.assert_allclose(np.tanh(decoder.extrinsic() + llrs / 2), weights @ code_signs, atol=2e-4)


@cycle_free
def test_min_sum_equals_exhaustive_ml(code, exact):
    for llrs in np.random.default_rng(0).normal(0, 2, (20, len(code))):
        info_signs, _, likelihoods = every_word(code, llrs)
        margins = [likelihoods[signs > 0].max() - likelihoods[signs < 0].max() for signs in info_signs.T]
        decoder = decoded(CodeGraph.from_steps(code), llrs, 30, min_sum=True)
        np.testing.assert_allclose(2 * decoder.info_beliefs()[exact], margins[exact], atol=1e-5)
        np.testing.assert_array_equal(decoder.bits(), info_signs[likelihoods.argmax()] < 0)
        assert decoder.codeword


def awgn_words(info_of_step, ebn0_db, count, rng):
    bits = rng.integers(0, 2, (count, info_of_step.max() + 1), dtype=np.uint8)
    variance = len(info_of_step) / bits.shape[1] / (2 * 10 ** (ebn0_db / 10))
    received = (
        1 - 2.0 * accumulate(bits, info_of_step) + rng.normal(0, variance**0.5, (count, len(info_of_step)))
    )
    return bits, 2 * received / variance


# aff3ct/error_rate_references: RA, K = 1024, N = 4096, min-sum, 10 iterations. Its interleaver is not ours,
# which the factor on BER allows for: it is about 0.05 dB.
@pytest.mark.parametrize(
    ("ebn0_db", "ber", "fer", "words"),
    [
        (1.0, 5.24e-2, 0.864, 300),
        (1.3, 1.16e-2, 0.444, 600),
        (1.5, 2.97e-3, 0.160, 1500),
        (1.8, 1.35e-4, 0.0134, 6000),
    ],
)
def test_min_sum_meets_aff3cts_published_curve(ebn0_db, ber, fer, words):
    rng = np.random.default_rng(0)
    info_of_step = rng.permutation(4096) // 4
    graph = CodeGraph.from_steps(info_of_step)
    bits, llrs = awgn_words(info_of_step, ebn0_db, words, rng)
    errors = np.array([decoded(graph, word, 10, min_sum=True).bits() for word in llrs]) != bits
    assert 1 / 1.6 < errors.mean() / ber < 1.6
    assert 1 / 1.6 < errors.any(axis=1).mean() / fer < 1.6


@pytest.mark.parametrize(("min_sum", "ebn0_db"), [(False, 1.0), (True, 1.5)])
def test_segments_in_float32_lose_nothing_against_the_whole_chain(min_sum, ebn0_db):
    rng = np.random.default_rng(1)
    info_of_step = rng.permutation(1800) // 3
    graph = CodeGraph.from_steps(info_of_step)
    bits, llrs = awgn_words(info_of_step, ebn0_db, 200, rng)
    plain = ChainDecoder(info_of_step, len(bits), min_sum)
    for _ in range(20):
        plain.iterate(llrs.T.copy())
    plain_fails = ((plain.info.T < 0) != bits).any(axis=1)
    fast_fails = (np.array([decoded(graph, word, 20, min_sum).bits() for word in llrs]) != bits).any(axis=1)
    assert 0.05 < plain_fails.mean() < 0.8
    worse, differing = int((fast_fails & ~plain_fails).sum()), int((fast_fails != plain_fails).sum())
    assert differing <= 12
    assert binomtest(worse, max(differing, 1), alternative="greater").pvalue > 0.01


@pytest.mark.parametrize("min_sum", [False, True])
def test_no_evidence_is_not_a_codeword(min_sum):
    assert not decoded(CodeGraph.from_steps(np.arange(96) % 32), np.zeros(96), 5, min_sum).codeword


def test_decode_chips_overrules_confident_errors_and_returns_extrinsic_llrs():
    air_format = AirFormat(2, 480, spread=1)
    bits = trigger_payloads(air_format, 0)[1]
    chips = encode(air_format, 1, bits)
    llrs = 100 * chips
    llrs[::200] *= -1
    found, codeword, extrinsic = decode_chips(air_format, 1, llrs)
    np.testing.assert_array_equal(found, bits)
    assert codeword
    assert (extrinsic * chips)[::200].min() > 0
    assert np.mean(extrinsic * chips > 0) > 0.99


@pytest.mark.parametrize("llrs", [np.zeros(5), np.full(48, np.nan), np.zeros(48, complex)])
def test_decode_chips_refuses_wrong_input(llrs):
    with pytest.raises(SettingsError, match="48 finite real"):
        decode_chips(AirFormat(1, 16), 0, llrs)
