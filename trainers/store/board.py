"""The TensorBoard log."""

import glob
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchsr.trainers.config.resolve import Config, brief, flatten
from torchsr.trainers.figures.canvas import to_pixels
from torchsr.trainers.figures.maps import Maps
from torchsr.trainers.metrics.curves import Point
from torchsr.trainers.migrations.one_to_two.logs import UNMARKED_CURVES
from torchsr.trainers.store import folder as files
from torchsr.trainers.store import ledger
from torchsr.trainers.store.expected import EVENTS, SESSIONS

REWRITTEN = (
    "episodes/",
    "by_episode/",
    "by_phase/",
    "results/",
    "film/agents",
    "_hparams_",
)  # what these events begin with
BEFOREHAND = "By iteration, before the first step."  # describes the curves that a resumed run keeps whole


class Session(NamedTuple):
    """One setting of a sweep."""

    settings: dict[str, Any]
    metrics: dict[str, float]
    curves: Iterable[tuple[Mapping[str, float], int]]
    """Scalars, each set with its step."""


def _session(settings: dict[str, Any]) -> Sequence[Summary]:
    """Return a row of the HParams tab, without the list of its columns.

    TensorBoard takes the first such list that it finds for all runs. Without one, it gathers every run's columns.
    """
    return summary.hparams(settings, {})[1:]


def _records(path: Path) -> Iterator[bytes]:
    from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader  # slow to import

    return RawEventFileLoader(str(path)).Load()


class EventFile:
    """A file of events. It is written as they come, since a writer with a thread of its own hides a full disk."""

    def __init__(self, folder: Path, inner: str = "") -> None:
        self.folder = folder
        self.name = Path(inner, f"events.out.tfevents.{time.time():.6f}").as_posix()
        self.file = files.reserve(folder, self.name).open("xb")
        self.add_event(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def add_event(self, event: Event) -> None:
        RecordWriter(self.file).write(event.SerializeToString())
        self.file.flush()

    def add_summary(self, values: Summary, step: int = 0) -> None:
        self.add_event(Event(wall_time=time.time(), step=step, summary=values))

    def add_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        if scalars:
            values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
            self.add_summary(Summary(value=values), step)

    def close(self) -> None:
        self.file.close()
        files.seal(self.folder, self.name)


class Board:
    """Replaces the folder's log by a new one, which keeps the old images and tallies up to ``step``.

    Curves are written afresh from their summaries, so a resumed run shows each step once.
    """

    def __init__(self, folder: Path, step: int) -> None:
        old = ledger.own_files(folder, EVENTS)
        self.writer = EventFile(folder)
        self.folder, self.windows = folder, 0
        self.pictured = -1
        kept = set()
        for event in (Event.FromString(record) for name in old for record in _records(folder / name)):
            value = event.summary.value[0] if step and event.summary.value else Summary.Value(tag=REWRITTEN[0])
            tag, beforehand = value.tag, value.metadata.summary_description == BEFOREHAND
            if not tag.startswith(REWRITTEN) and (event.step <= step or beforehand or tag.startswith(UNMARKED_CURVES)):
                if (tag, event.step) not in kept:  # a kill may have left two logs
                    self.writer.add_event(event)
                kept.add((tag, event.step))
                if tag == "maps/value":
                    self.pictured = max(self.pictured, event.step)
        for name in old:
            files.remove(folder, glob.escape(name))

    def add_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        self.writer.add_scalars(scalars, step)

    def add_curve_beforehand(self, tag: str, curve: Mapping[int, float]) -> None:
        described = SummaryMetadata(summary_description=BEFOREHAND)
        for iteration, number in curve.items():
            value = Summary.Value(tag=tag, simple_value=number, metadata=described)
            self.writer.add_summary(Summary(value=[value]), iteration)

    def add_image(self, tag: str, pixels: np.ndarray, step: int) -> None:
        self.writer.add_summary(summary.image(tag, pixels, dataformats="HWC"), step)

    def add_film(self, path: Path, step: int) -> None:
        """TensorBoard plays a GIF that is given as an image."""
        with Image.open(path) as film:
            image = Summary.Image(height=film.height, width=film.width, encoded_image_string=path.read_bytes())
        self.writer.add_summary(Summary(value=[Summary.Value(tag="film/agents", image=image)]), step)

    def add_points(self, points: Sequence[Point]) -> None:
        for point in points:
            self.add_scalars(point.scalars, point.step)
        self.windows += len(points)

    def add_maps(self, maps: Maps | None, step: int) -> None:
        if maps is not None and step > self.pictured:
            images = {"maps/value": to_pixels(maps.plan.image(maps.values).numpy())}
            if maps.fields:
                fields = [
                    np.pad(to_pixels(field), ((2, 2), (2, 2), (0, 0)), constant_values=255)
                    for field in maps.fields.values()
                ]
                images["maps/sr_fields"] = np.concatenate(fields, axis=1)
            for tag, pixels in images.items():
                self.add_image(tag, pixels, step)
        self.pictured = step

    def add_results(self, config: Config, metrics: dict[str, float], step: int, own_session: bool) -> None:
        settings = {
            key: value for key, value in flatten(config.table()) if not key.startswith(("protocol", "log", "env.maze"))
        }
        settings = {key: brief(value) if isinstance(value, list) else value for key, value in settings.items()}
        results = {f"results/{name}": value for name, value in metrics.items()}
        for part in _session(settings) if own_session else ():
            self.writer.add_summary(part)
        for tag, value in results.items():
            self.writer.add_summary(summary.scalar(tag, value), step)

    def add_sessions(self, sessions: Iterable[Session], step: int) -> None:
        """Give each setting of a sweep its curves and a row in the HParams tab, which takes a folder of its own."""
        files.remove(self.folder, f"{SESSIONS}/setting-*/{EVENTS}")
        for number, session in enumerate(sessions):
            results = {f"results/{name}": value for name, value in session.metrics.items()}
            with closing(EventFile(self.folder, f"{SESSIONS}/setting-{number:03d}")) as file:
                for part in _session(session.settings):
                    file.add_summary(part, step)
                file.add_scalars(results, step)
                for scalars, own_step in session.curves:
                    file.add_scalars(scalars, own_step)

    def close(self) -> None:
        self.writer.close()
