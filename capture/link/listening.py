"""The link trial's first part, in which nobody sends: the base station's DC, its noise, and the band."""

import logging
import math

from ...datasets.captures.records import FrameFlag
from ...waveform.errors import RadioError
from ..radios.settling import BEARABLE, STILL, let_settle
from ..radios.streams import ROUNDING_NOISE
from .faults import explain_faults
from .station import Station
from .traffic import NOTABLE_SHARE

_log = logging.getLogger(__name__)

_LONG_RUN = 60.0  # seconds
_LISTENING_WINDOWS = 20
_QUIETEST_NOISE = 25 * ROUNDING_NOISE


def listen_first(station: Station) -> None:
    _settle(station)
    station.measure_noise()
    _name_traffic(station)
    if station.noise_variance[station.live].min() < _QUIETEST_NOISE:
        _log.warning("The noise floor is at the converter's last bits. Raise the base station's rx_gain.")


def _settle(station: Station) -> None:
    receiver, name = station.trigger.receiver, station.trigger.base.name
    drift = let_settle(receiver, lambda: station.silent_window(bearing=FrameFlag.CLIPPED))
    if math.isinf(drift):
        raise RadioError(
            f"Windows in which nobody sends are spoiled {explain_faults({None: FrameFlag.CLIPPED})}"
        )
    if drift < STILL:
        return
    trouble = (
        f"The DC offset of {name} does not settle, however early it starts: within a window it moves by "
        f"{10 * math.log10(drift):+.0f} dB against the noise. Set an lo_offset above half the rate, which "
        "moves it out of the band, or try another frequency."
    )
    if drift > BEARABLE:
        raise RadioError(trouble)
    _log.warning("%s", trouble)


def _name_traffic(station: Station) -> None:
    """Before a long run, and to be sure of a few bursts, the band is listened to for longer."""
    bench, traffic = station.bench, station.traffic
    seconds = bench.planned_frames * bench.period_seconds
    if seconds > _LONG_RUN or traffic.share:
        for _ in range(_LISTENING_WINDOWS):
            traffic.note(station.whitened(station.silent_window().samples()))
    if traffic.share > NOTABLE_SHARE:
        _log.warning(
            "The band is busy %.0f%% of the time, and others' bursts will hit about %.0f%% of the frames in "
            "this run of %s. They stay out of the levels, but not out of the error rates. For a clean band, "
            "choose another frequency, or use cables.",
            *(
                100 * traffic.share,
                100 * traffic.hit_share,
                f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min",
            ),
        )
