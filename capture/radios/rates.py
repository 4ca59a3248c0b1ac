"""What to tell a user whose rate a radio cannot make, or makes badly."""

import math
from collections.abc import Callable, Iterable

_ROUND_RATES = tuple(
    1e6 * step * decade for decade in (0.1, 1, 10) for step in (1, 1.25, 2, 2.5, 4, 5, 6.25, 8)
)
# The master clocks that `master_clock_rate` can choose, by how `mboard_id` begins. From UHD's manual.
_CLOCKS = {
    ("n300", "n310"): (122.88e6, 125e6, 153.6e6),
    ("n320", "n321"): (200e6, 245.76e6, 250e6),
    ("x410",): (245.76e6, 250e6),
    ("x300", "x310"): (184.32e6, 200e6),
}
_ANY_CLOCK = ("b2", "e31", "e32")  # an AD9361 makes any up to 61.44 MHz, or half that for two channels
_HIGHEST_FOR_TWO = 30.72e6


def same_rate(one: float, other: float) -> bool:
    return abs(one - other) <= 1e-7 * other


def rate_advice(
    rate: float, became: float, clock: float | None, board: str, makes: Callable[[float], bool]
) -> str:
    """The rates near `rate` that the radio `makes`, and the master clock that would give `rate` itself."""
    neighbours = [clock / max(1, whole(clock / rate)) for whole in (math.ceil, math.floor)] if clock else []
    round_rates = [option for option in _ROUND_RATES if not clock or _divides(option, clock)]
    candidates = {round(option, 2) for option in (became, *neighbours, *_nearest(round_rates, rate)[:3])}
    made = ", ".join(_spelt(option) for option in sorted(candidates) if makes(option))
    advice = f"Its master clock is {clock / 1e6:g} MHz, which it divides by a whole number. " if clock else ""
    advice += f"Nearby rates that it makes: {made}. " if made else ""
    return f"{advice}Choose one that every radio makes exactly{_other_clock(rate, clock, board)}."


def droop_warning(rate: float, clock: float | None) -> str | None:
    """An odd decimation bypasses the half-band filters, and leaves a CIC alone."""
    decimation = round(clock / rate) if clock else 1
    if not clock or decimation == 1 or decimation % 2 == 0:
        return None
    even = [option for option in _ROUND_RATES if _divides(2 * option, clock) and 0.6 < option / rate < 1.6]
    better = _nearest(even or [clock / (decimation + 1)], rate)[0]
    return (
        f"{_spelt(rate)} is the master clock of {clock / 1e6:g} MHz over {decimation}. At an odd "
        f"decimation the band's edges droop by 10 dB in each radio; "
        f'rate = "{_spelt(better)}" avoids that.'
    )


def _other_clock(rate: float, clock: float | None, board: str) -> str:
    """How to go on a sentence with a better master clock, if this kind of radio has one."""
    if board.lower().startswith(_ANY_CLOCK):
        factor = 4 if 4 * rate <= _HIGHEST_FOR_TWO else 1
        return (
            f", or put master_clock_rate={factor * rate / 1e6:.10g}e6 in its args" if rate <= 61.44e6 else ""
        )
    clocks = next((clocks for names, clocks in _CLOCKS.items() if board.lower().startswith(names)), ())
    for option in (rate, *_nearest(_ROUND_RATES, rate)[:2]):
        if clock and option != rate and _divides(option, clock):
            break  # that one has been named already
        for other in clocks:
            if other != clock and _divides(option, other):
                return (
                    f", or put master_clock_rate={other / 1e6:g}e6 in its args, which gives {_spelt(option)}"
                )
    return ""


def _divides(rate: float, clock: float) -> bool:
    return same_rate(round(clock / rate) * rate, clock)


def _nearest(options: Iterable[float], rate: float) -> list[float]:
    return sorted(options, key=lambda option: abs(math.log(option / rate)))


def _spelt(rate: float) -> str:
    return f"{rate / 1e6:.9g} MS/s"
