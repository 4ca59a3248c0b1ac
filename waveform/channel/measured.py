"""Channels and oscillator phases drawn from measurements. docs/simulating.md gives the files' layouts."""

import io
import math
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
import scipy  # its interpolate and io load on first use
from numpy.typing import NDArray

from ..air_format import DATA_TONES, FFT_SIZE
from ..arrays import Reals, Samples
from ..errors import DataError, SettingsError
from .measured_file import MeasuredFile

_WIFI_SPACING = 312.5e3
_TONES = np.arange(-30, 31)
_IS_DATA = np.isin(_TONES, DATA_TONES)
_TONE_WEIGHTS = np.where(np.abs(_TONES) <= 26, 1, 0.1)  # the outer pilots would cost the data its fit
_BAND = 53  # tones; the bands that users get lie this far apart
_SHIFTS = 8  # places of the row of bands within the measured width
_TAP_COUNTS = (8, 12, 16)
_CLOSE_FIT, _WORST_FIT = 0.001, 0.1  # of a response's energy
_CHANNEL_LAYOUT = "H of shape (packets, tones[, antennas[, streams]]) and subcarrier of shape (tones,)"
_TRACK_LAYOUT = "dt, the seconds between values, and one or more rows of phases in radians"


class MeasuredChannels:
    """A file's responses as taps at the air's sample rate. A draw is a packet, a stream and a band.

    fit_error: the share of the responses' energy that the taps miss.
    """

    def __init__(self, file: MeasuredFile, air_rate: float):
        self._name = file.path.name
        hertz, responses = _read_responses(file)
        self._responses = _without_packet_effects(hertz, responses)
        self.packets, self.streams, self.antennas, _ = responses.shape
        to_tones = self._interpolators(hertz, air_rate / FFT_SIZE)
        self.bands = to_tones.shape[1]
        rows = self._responses.reshape(-1, len(hertz))
        covariance = rows.T @ rows.conj() / len(rows)

        def energy(operators: Samples) -> float:
            return float(
                ((operators @ covariance) * operators.conj())[..., _IS_DATA, :].sum(axis=-1).real.mean()
            )

        for count in _TAP_COUNTS:
            fits = [_tap_fit(count, lead) for lead in range(1, count // 2)]
            errors = [energy((back @ forth - np.eye(len(_TONES))) @ to_tones) for forth, back in fits]
            self.fit_error = min(errors) / energy(to_tones)
            if self.fit_error < _CLOSE_FIT:
                break
        if self.fit_error > _WORST_FIT:
            raise DataError(
                f"The responses in {self._name} are mostly noise, or their echoes outlast the prefix at "
                f"{air_rate:g} samples a second. Check subcarrier and spacing_hz, or lower --air-rate."
            )
        forth, back = fits[int(np.argmin(errors))]
        self._to_taps = forth @ to_tones / math.sqrt(energy(back @ forth @ to_tones))

    def _interpolators(self, hertz: Reals, spacing: float) -> Samples:
        """From the measured tones to ours, shape (shifts, bands, our tones, measured tones)."""
        width = (hertz[-1] - hertz[0]) / spacing
        bands = int((width + 1 + 1e-6) // _BAND)
        if not bands:
            raise SettingsError(
                f"{self._name} covers {hertz[-1] - hertz[0]:g} Hz, and the data tones need "
                f"{(_BAND - 1) * spacing:g}. Its widest --air-rate is "
                f"{math.floor((hertz[-1] - hertz[0]) / (_BAND - 1) * FFT_SIZE)}."
            )
        centres = np.linspace(0, width + 1 - bands * _BAND, _SHIFTS)[:, None] + _BAND * np.arange(bands) + 26
        wanted = hertz[0] + spacing * (centres[..., None] + _TONES)
        spline = scipy.interpolate.CubicSpline(hertz, np.eye(len(hertz)), bc_type="natural")
        return np.asarray(spline(wanted.clip(hertz[0], hertz[-1])), complex)

    def check(self, users: int, antennas: int) -> None:
        if antennas > self.antennas:
            raise SettingsError(
                f"{self._name} was measured on {self.antennas} antennas, so it cannot give {antennas}. "
                f"Use --antennas {self.antennas}."
            )
        if users > (most := self.packets * self.streams * self.bands):
            raise SettingsError(
                f"{self._name} holds {most} different channels, and each user needs its own. "
                f"Use --users {most}, or measure more packets."
            )

    def draw(self, users: int, antennas: int, rng: np.random.Generator) -> list[Samples]:
        """Each user's taps, (antennas, taps), of mean energy 1.

        A room changes slowly, so other packets alone would give every user the same channel. Users get other
        streams or bands while there are any, and those who must share get packets far apart in time.
        """
        shift, order = rng.integers(_SHIFTS), rng.permutation(self.antennas)[:antennas]
        places = rng.permutation(self.streams * self.bands)
        first_packets = rng.integers(self.packets, size=len(places))
        rounds, taps = -(-users // len(places)), []
        for user in range(users):
            lap, turn = divmod(user, len(places))
            stream, band = divmod(places[turn], self.bands)
            packet = (first_packets[turn] + lap * self.packets // rounds) % self.packets
            phase = np.exp(2j * np.pi * rng.random())
            taps.append(phase * self._responses[packet, stream, order] @ self._to_taps[shift, band].T)
        return taps


def _tap_fit(count: int, lead: int) -> tuple[Samples, Samples]:
    """From our tones to the taps that fit them best, `lead` of them before the mean delay, and back."""
    back = np.exp(-2j * np.pi * np.outer(_TONES, np.arange(count) - lead) / FFT_SIZE)
    return np.linalg.pinv(back * _TONE_WEIGHTS[:, None]) * _TONE_WEIGHTS, back


def _read_responses(file: MeasuredFile) -> tuple[Reals, Samples]:
    """Rising frequencies, and (packets, streams, antennas, tones) without unmeasured packets and tones."""
    arrays = _read_arrays(file, _CHANNEL_LAYOUT)
    if missing := [name for name in ("H", "subcarrier") if name not in arrays]:
        _refuse(file, f"it has no numbers called {missing[0]}", _CHANNEL_LAYOUT)
    responses, tones = arrays["H"], arrays["subcarrier"].ravel()
    if not 2 <= responses.ndim <= 4 or responses.shape[1] != len(tones) or not responses.size:
        _refuse(file, f"H has shape {responses.shape}, for {len(tones)} tones", _CHANNEL_LAYOUT)
    if not np.iscomplexobj(responses):
        _refuse(file, "H is real, so it lacks the phases", f"complex {_CHANNEL_LAYOUT}")
    if np.iscomplexobj(tones) or not np.isfinite(tones).all() or len(np.unique(tones)) < len(tones):
        _refuse(file, "subcarrier does not give each tone a number of its own", _CHANNEL_LAYOUT)
    spacing = (
        _positive(file, arrays, "spacing_hz", _CHANNEL_LAYOUT) if "spacing_hz" in arrays else _WIFI_SPACING
    )

    responses = responses.reshape(*responses.shape, *[1] * (4 - responses.ndim)).transpose(0, 3, 2, 1)
    order = np.argsort(tones)
    order = order[(np.isfinite(responses) & (responses != 0)).any(axis=(0, 1, 2))[order]]
    responses = responses[..., order].astype(complex)
    has_streams = np.abs(responses).max(axis=(2, 3), initial=0).min(axis=1) > 0
    responses = responses[np.isfinite(responses).all(axis=(1, 2, 3)) & has_streams]
    if len(order) < 2 or not len(responses):
        _refuse(
            file, "no packet has finite values, other than 0, on two tones of every stream", _CHANNEL_LAYOUT
        )
    return spacing * tones[order].astype(float), responses


def _without_packet_effects(hertz: Reals, responses: Samples) -> Samples:
    """Take out what the measuring card chose anew for each packet: its gain, and its timing's phase slope."""
    steps = np.diff(hertz)
    usual = np.sort(steps)[len(steps) // 2]
    turns = (responses[..., 1:] * responses[..., :-1].conj())[..., np.isclose(steps, usual)]
    slopes = np.angle(turns.sum(axis=(2, 3), keepdims=True)) / usual
    gains = np.sqrt(np.mean(np.abs(responses) ** 2, axis=(1, 2, 3), keepdims=True))
    levelled: Samples = responses * np.exp(-1j * slopes * (hertz - hertz.mean())) / gains
    return levelled


class PhaseTracks:
    """A file's tracks, each without its straight line, which would be a CFO that the truth does not state."""

    def __init__(self, file: MeasuredFile):
        self._name, arrays = file.path.name, _read_arrays(file, _TRACK_LAYOUT)
        self._step = _positive(file, arrays, "dt", _TRACK_LAYOUT)
        self._tracks: list[Reals] = []
        for name, values in sorted(arrays.items()):
            if values.size == 1:
                continue
            if (
                np.iscomplexobj(values)
                or values.squeeze().ndim != 1
                or not values.size
                or not np.isfinite(values).all()
            ):
                _refuse(file, f"{name} is not a row of finite real numbers", _TRACK_LAYOUT)
            track, index = np.unwrap(values.ravel().astype(float)), np.arange(values.size)
            self._tracks.append(track - np.polyval(np.polyfit(index, track, 1), index))
        if not self._tracks:
            _refuse(file, "it has no track", _TRACK_LAYOUT)

    def check(self, users: int, seconds: float) -> None:
        lengths = [(len(track) - 1) * self._step for track in self._tracks]
        if sum(length // seconds for length in lengths) < users:
            longest = sorted(length / parts for length in lengths for parts in range(1, users + 1))[-users]
            raise SettingsError(
                f"Each of {users} users needs {1e3 * seconds:.3g} ms of track of its own, and {self._name} "
                f"has {1e3 * longest:.3g} ms for each. Use shorter frames, fewer users or longer tracks."
            )

    def draw(self, users: int, samples: int, air_rate: float, rng: np.random.Generator) -> list[Reals]:
        """Each user's phase at every sample, from 0, out of stretches that do not overlap."""
        span = samples / air_rate / self._step
        stretches = []
        for track in self._tracks:
            count, slack = divmod(len(track) - 1, span)
            offset = slack * rng.random()
            stretches += [(track, offset + span * index) for index in range(int(count))]
        phases = []
        for index in rng.permutation(len(stretches))[:users]:
            track, first = stretches[index]
            phase = np.interp(first + span / samples * np.arange(samples), np.arange(len(track)), track)
            phases.append((phase - phase[0]).astype(np.float32))
        return phases


measured_channels = lru_cache(maxsize=4)(MeasuredChannels)
phase_tracks = lru_cache(maxsize=4)(PhaseTracks)


def _read_arrays(file: MeasuredFile, layout: str) -> dict[str, NDArray[Any]]:
    """The numbers in a .npz or .mat file, by name."""
    content = io.BytesIO(file.content)
    try:
        arrays = dict(np.load(content) if file.content.startswith(b"PK") else scipy.io.loadmat(content))
    except Exception as error:  # the two readers raise many kinds on a foreign or damaged file
        _refuse(file, f"it is no sound .npz, nor a .mat up to version 7 ({error})", layout)
    return {
        name: each
        for name, each in arrays.items()
        if isinstance(each, np.ndarray) and each.dtype.kind in "iufc"
    }


def _positive(file: MeasuredFile, arrays: dict[str, NDArray[Any]], name: str, layout: str) -> float:
    value = arrays.get(name, np.zeros(1))
    if value.size != 1 or np.iscomplexobj(value) or not 0 < value.item() < math.inf:
        _refuse(file, f"{name} is not one positive number", layout)
    return float(value.item())


def _refuse(file: MeasuredFile, problem: str, layout: str) -> NoReturn:
    raise DataError(f"Cannot use {file.path}: {problem}. It must hold {layout}.")
