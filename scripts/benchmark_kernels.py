"""The benchmark's parts on single kernels: the decoders against their peers, and the generated assembly."""

import re
import sys
import timeit
from collections.abc import Callable
from importlib import import_module
from pkgutil import iter_modules

import numba
import numpy as np
import scipy.sparse
from markdown_tables import Table

from idmalab.process import kernels
from idmalab.process.kernels.decoder import CodeGraph, RepeatAccumulateDecoder
from idmalab.process.receivers.rehearsal import warm_up
from idmalab.process.registry.builtin import BUILTIN_RECEIVERS
from idmalab.waveform import AirFormat, code_interleaver
from idmalab.waveform.arrays import Bools, Ints, Reals
from idmalab.waveform.compiled.compiling import uncached

INFO_BITS, ITERATIONS, WORDS, EBN0_DB = 2400, 20, 100, 1.0
INFO_OF_STEP = code_interleaver(AirFormat(3, INFO_BITS), 0) // 3
Decode = Callable[[Reals], Bools]  # LLRs of the code bits to info bits


@numba.njit(error_model="numpy", fastmath=True, inline="always")
def _check(a: float, b: float, min_sum: bool) -> float:
    return np.copysign(min(abs(a), abs(b)), a * b) if min_sum else a * b


@numba.njit(error_model="numpy", fastmath=True, inline="always")
def _variable(a: float, b: float, min_sum: bool) -> float:
    return a + b if min_sum else (a + b) / (1 + a * b)


@numba.njit(error_model="numpy", fastmath=True)
def _scalar(evidence: Reals, steps_of_bit: Ints, min_sum: bool) -> Reals:
    """The same messages, one at a time along the whole accumulator."""
    # Scaling keeps every message inside ±1, with no clip on the chain's critical path.
    length, inside = len(evidence), 1.0 if min_sum else 0.999999
    left, from_info, to_info = np.zeros(length), np.zeros(length), np.zeros(length)
    beliefs = np.zeros(len(steps_of_bit))
    for _ in range(ITERATIONS):
        message = 1e9 if min_sum else 1.0
        for step in range(length):
            left[step] = message
            message = _variable(_check(message, from_info[step], min_sum), evidence[step], min_sum)
        message = 0.0
        for step in range(length - 1, -1, -1):
            right = _variable(message, evidence[step], min_sum)
            to_info[step] = _check(left[step], right, min_sum)
            message = _check(from_info[step], right, min_sum)
        for bit in range(len(steps_of_bit)):
            i, j, k = steps_of_bit[bit, 0], steps_of_bit[bit, 1], steps_of_bit[bit, 2]
            from_info[i] = inside * _variable(to_info[j], to_info[k], min_sum)
            from_info[j] = inside * _variable(to_info[i], to_info[k], min_sum)
            from_info[k] = inside * _variable(to_info[i], to_info[j], min_sum)
            beliefs[bit] = from_info[k] + to_info[k]
    return beliefs


def scalar(min_sum: bool) -> Decode:
    steps_of_bit = np.argsort(INFO_OF_STEP, kind="stable").reshape(-1, 3).astype(np.uint32)
    return lambda llrs: _scalar(llrs if min_sum else np.tanh(llrs / 2), steps_of_bit, min_sum) < 0


def ours(min_sum: bool) -> Decode:
    decoder = RepeatAccumulateDecoder(CodeGraph.from_steps(INFO_OF_STEP), min_sum=min_sum)

    def decode(llrs: Reals) -> Bools:
        decoder.reset()
        decoder.set_channel(llrs / 2)
        decoder.iterate(ITERATIONS, early_stop=False)
        return decoder.bits() == 1

    return decode


def sionna(min_sum: bool) -> Decode | None:
    try:
        import torch
        from sionna.phy.fec.ldpc import LDPCBPDecoder
    except ImportError as error:
        print(f"Sionna is left out: {error}. See docs/performance.md.", file=sys.stderr)
        return None
    torch.set_num_threads(1)
    steps = np.arange(len(INFO_OF_STEP))
    rows = np.concatenate([steps, steps, steps[1:]])
    columns = np.concatenate([INFO_OF_STEP, INFO_BITS + steps, INFO_BITS + steps[:-1]])
    checks = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)))
    decoder = LDPCBPDecoder(checks, cn_update="minsum" if min_sum else "boxplus-phi", num_iter=ITERATIONS)

    def decode(llrs: Reals) -> Bools:
        logits = torch.tensor(np.concatenate([np.zeros(INFO_BITS), -llrs])[None], dtype=torch.float32)
        with torch.no_grad():
            return decoder(logits)[0, :INFO_BITS].numpy() > 0.5

    return decode


def decoders() -> Table:
    """One decoder iteration, J = 2400; BER after 20 iterations at 1 dB on the same 100 words"""
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, (WORDS, INFO_BITS))
    variance = 3 / (2 * 10 ** (EBN0_DB / 10))
    sent = 1 - 2.0 * np.bitwise_xor.accumulate(bits[:, INFO_OF_STEP], axis=1)
    words = 2 * rng.normal(sent, variance**0.5) / variance
    yield "rule", "decoder", "µs", "times idmalab's", "BER"
    for rule, min_sum in (("sum-product", False), ("min-sum", True)):
        unit = None
        for name, make in (("idmalab", ours), ("scalar numba", scalar), ("Sionna", sionna)):
            if decode := make(min_sum):
                ber = np.mean(np.array([decode(word) for word in words]) != bits)
                timer = timeit.Timer("decode(word)", globals={"decode": decode, "word": words[0]})
                seconds = min(timer.repeat(number=3, repeat=20)) / (3 * ITERATIONS)
                unit = unit or seconds
                yield rule, name, f"{seconds * 1e6:.0f}", f"{seconds / unit:.1f}", f"{ber:.1e}"


def assembly() -> Table:
    """Float32 arithmetic instructions in each kernel's x86 assembly"""
    warm_up(kind() for kind in BUILTIN_RECEIVERS.values())
    yield "kernel", "on vectors", "on scalars"
    for module in iter_modules(kernels.__path__):
        for name, function in vars(import_module(f"{kernels.__name__}.{module.name}")).items():
            if getattr(function, "targetoptions", {}).get("nogil") and function.signatures:
                fresh = uncached(function)
                fresh.compile(function.signatures[0])
                text = fresh.inspect_asm(function.signatures[0])
                counts = (
                    len(re.findall(rf"(?:add|sub|mul|div|min|max)\d*{kind}\b", text)) for kind in ("ps", "ss")
                )
                yield f"`{module.name}.{name}`", *counts
