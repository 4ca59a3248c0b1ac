"""The kernels' mathematics in plain double-precision NumPy: the reference that the fast code must match."""

import numpy as np

from idmalab.waveform.air_format import BIN_TONES, DATA_TONES
from idmalab.waveform.channel_state import cut_blocks
from idmalab.waveform.modulator import preamble_symbols, resource_grid
from idmalab.waveform.sequences import chip_interleaver, code_interleaver

DFT = np.exp(-2j * np.pi * np.outer(np.arange(64), np.arange(64)) / 64) / 8


def gamma(cfo):
    return np.exp(2j * np.pi * cfo * np.arange(64) / 64)


def user_signal(cfo, phases, response, grid):
    """The paper's e^{jθ} Γ(ε) F^H D(m) H for each block, by matrices."""
    return np.exp(1j * phases)[:, None] * gamma(cfo) * ((grid * response) @ DFT.conj())


def drift_turns(drift, blocks, middle):
    return np.exp(2j * np.pi * drift * np.outer(80 * (np.arange(blocks) - middle), BIN_TONES) / 64)


def box_plus(a, b, min_sum):
    if min_sum:
        return np.sign(a) * np.sign(b) * np.minimum(np.abs(a), np.abs(b))
    return np.logaddexp(0, a + b) - np.logaddexp(a, b)


class ChainDecoder:
    """Forward-backward over the whole accumulator, on LLRs of shape (code bits, words)."""

    def __init__(self, info_of_step, words, min_sum=False):
        self.info_of_step, self.min_sum = info_of_step, min_sum
        self.from_info = np.zeros((len(info_of_step), words))

    def iterate(self, channel):
        left, behind = np.full_like(channel, 1e3), np.zeros_like(channel)
        for i in range(1, len(channel)):
            left[i] = channel[i - 1] + box_plus(left[i - 1], self.from_info[i - 1], self.min_sum)
            j = len(channel) - i
            behind[j - 1] = box_plus(behind[j] + channel[j], self.from_info[j], self.min_sum)
        to_info = box_plus(left, behind + channel, self.min_sum)
        self.code = channel + behind + box_plus(left, self.from_info, self.min_sum)
        self.info = np.zeros((self.info_of_step.max() + 1, channel.shape[1]))
        np.add.at(self.info, self.info_of_step, to_info)
        self.from_info = np.clip(self.info[self.info_of_step] - to_info, -500, 500)


class PlainDecoder:
    """Shares nothing with the built-in decoder but the interface."""

    min_sum = False

    def __init__(self, air_format, user):
        self.info_of_step = code_interleaver(air_format, user) // 3
        self.slots = np.arange(air_format.code_bits)[::-1]
        self.channel, self.posterior = np.zeros((2, air_format.code_bits), np.float32)

    def reset(self):
        self.chain, self.failed_checks = ChainDecoder(self.info_of_step, 1, self.min_sum), len(self.slots)

    def iterate(self, iterations, *, early_stop):
        self.chain.iterate(2.0 * self.channel[self.slots, None])
        self.posterior[self.slots] = self.chain.code[:, 0] / 2
        code = np.bitwise_xor.accumulate(self.bits()[self.info_of_step])
        self.failed_checks = int(np.sum(code != (self.chain.code[:, 0] < 0)))
        return 1

    def bits(self):
        return (self.chain.info[:, 0] < 0).astype(np.uint8)


class PlainMinSum(PlainDecoder):
    min_sum = True


def sage(observations, min_sum, cycles, inner, trace=None):
    """The paper's SAGE receivers on a batch, with no early stop. Returns bits (frames, users, J).

    `trace` gets the symbols, ε, e^{jθ} and H after every inner iteration.
    """
    air_format, syncs = observations[0].air_format, [each.sync for each in observations]
    first, frames, users = air_format.preamble_blocks, len(observations), range(air_format.users)
    received = np.array(
        [
            cut_blocks(o.samples - o.sync.dc_offset, o.sync.block_start, air_format.blocks)
            for o in observations
        ]
    )
    floors = np.array([sync.noise_variance for sync in syncs])
    rebuilt = np.zeros((air_format.users, *received.shape), complex)
    decoders = [ChainDecoder(code_interleaver(air_format, user) // 3, frames, min_sum) for user in users]
    radians = 2 * np.pi * np.arange(64) / 64

    def spectrum_of(samples, cfo):
        return (samples * np.exp(-1j * cfo[:, None, None] * radians)) @ DFT

    def phasors_of(spectrum, grid, response):
        return np.exp(1j * np.angle(np.sum((grid * response).conj() * spectrum, axis=2, keepdims=True)))

    for user in [*users] * cycles:
        target = received - rebuilt.sum(axis=0) + rebuilt[user]
        code_bit = chip_interleaver(air_format, user) // air_format.spread
        uses = np.sum(np.abs(resource_grid(air_format, user, np.ones(air_format.chips))) ** 2, axis=0)
        grid = np.tile(resource_grid(air_format, user, np.zeros(air_format.chips)), (frames, 1, 1))
        cfo = np.array([sync.cfo[user] for sync in syncs], float)
        spectrum = spectrum_of(target, cfo)
        slot = spectrum[:, 2 * user : 2 * user + 2] * preamble_symbols(air_format).conj()
        response = (slot[:, :1] + slot[:, 1:] * np.exp(-2.5j * np.pi * cfo)[:, None, None]) / 2
        phasors = phasors_of(spectrum, grid, response)
        for _ in range(inner):
            data, gains = spectrum[:, first:, DATA_TONES], response[:, :, DATA_TONES]
            noise = np.maximum(np.mean(np.abs(data) ** 2 - np.abs(gains) ** 2, axis=(1, 2)), floors)
            llrs = 4 * (data * (gains * phasors[:, first:]).conj()).real.reshape(frames, -1) / noise[:, None]
            decoders[user].iterate(np.array([np.bincount(code_bit, row) for row in llrs]).T)
            beliefs = decoders[user].code.T[:, code_bit].reshape(frames, -1, 48)
            grid[:, first:, DATA_TONES] = np.sign(beliefs) if min_sum else np.tanh(beliefs / 2)
            model = phasors * np.exp(1j * cfo[:, None, None] * radians) * ((grid * response) @ DFT.conj())
            terms = np.sum(target.conj() * model, axis=1)
            cfo += np.clip(-(terms.imag @ radians) / (terms.real @ radians**2), -0.1, 0.1)
            spectrum = spectrum_of(target, cfo)
            phasors = phasors_of(spectrum, grid, response)
            response = np.sum(grid.conj() * spectrum * phasors.conj(), axis=1, keepdims=True) / np.maximum(
                uses, 1
            )
            if trace is not None:
                trace.append((grid[:, first:, DATA_TONES], cfo.copy(), phasors[..., 0], response[:, 0]))
        grid[:, first:, DATA_TONES] = np.sign(beliefs)
        rebuilt[user] = phasors * np.exp(1j * cfo[:, None, None] * radians) * ((grid * response) @ DFT.conj())
    return np.array([decoder.info.T < 0 for decoder in decoders]).swapaxes(0, 1)


def smoothed_phase_beliefs(evidence, advance, step_variance):
    """Tikhonov forward-backward; the angle of each belief is the block's phase."""
    forward, backward = np.zeros_like(evidence), np.zeros_like(evidence)
    for m in range(1, len(evidence)):
        ahead, behind = forward[m - 1] + evidence[m - 1], backward[-m] + evidence[-m]
        forward[m] = ahead * np.exp(1j * advance) / (1 + step_variance * abs(ahead))
        backward[-m - 1] = behind * np.exp(-1j * advance) / (1 + step_variance * abs(behind))
    return forward + evidence + backward
