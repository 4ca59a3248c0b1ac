"""A stored sweep as groups of frames, for comparing."""

from ...datasets.results.sweep_folder import PointScores, StoredSweep
from ...waveform.channel.settings import ChannelModel
from ...waveform.errors import DataError
from .groups import Group, Point, Source


class SweepFolder(StoredSweep):
    def as_sources(self) -> list[Source]:
        """One for each simulator that has drawn frames, the newest last. Nothing is paired across two."""
        if not (scores := self.all_scores()):
            raise DataError(f"The sweep {self.path} has no frames yet. Run `idmalab sweep` to go on with it.")
        *older, newest = sorted({each.simulator for each in scores})
        name = self.path.resolve().name
        sources = [self._source(scores, number, f"{name} (simulator {number})", "") for number in older]
        return [*sources, self._source(scores, newest, name, self.unfinished_notice(scores))]

    def as_source(self) -> Source:
        """The scores on the newest simulator's frames."""
        return self.as_sources()[-1]

    def _source(self, scores: list[PointScores], simulator: int, name: str, unfinished: str) -> Source:
        groups, rate = [], self.settings["channel"].get("air_rate", ChannelModel.air_rate)
        for each in scores:
            if each.simulator == simulator:
                users, rho, ebn0_db = each.point
                point = Point(ebn0_db, "set", users, rho, name, self.modulation, self.antennas)
                groups.append(
                    Group(point, self.air_format(users), each.frames, each.receivers, sample_rate=rate)
                )
        code = self.simulators[simulator] or "not recorded"
        provenance = {"sweep": str(self.path), "source": "simulation", **self.settings, "simulator": code}
        receivers = {
            info.name: info
            for info, number in zip(self.receivers, self.simulator_of, strict=True)
            if number == simulator
        }
        return Source(self.path, self.identity(simulator), provenance, receivers, groups, unfinished)
