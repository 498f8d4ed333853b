"""A TensorBoard log. TensorBoard's own writer meets a full disk in a thread, with a traceback."""

import io
import time
import uuid
from pathlib import Path
from typing import Any

import PIL.Image
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from changen.common.files.storage import naming
from changen.common.tiles import Image


class EventLog:
    """What earlier runs logged from `first_step` on is no longer shown."""

    def __init__(self, folder: Path, first_step: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads the files in the order of their names.
        self.path = folder / f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}"
        self._append(file_version="brain.Event:2")
        self._append(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self._append(step=step, summary=Summary(value=[{"tag": tag, "simple_value": value}]))

    def add_image(self, tag: str, pixels: Image, step: int) -> None:
        encoded, (height, width) = io.BytesIO(), pixels.shape[:2]
        PIL.Image.fromarray(pixels).save(encoded, "PNG")
        image = Summary.Image(
            height=height, width=width, colorspace=3, encoded_image_string=encoded.getvalue()
        )
        self._append(step=step, summary=Summary(value=[{"tag": tag, "image": image}]))

    def _append(self, **fields: Any) -> None:
        """Whole, or not at all."""
        record = io.BytesIO()
        RecordWriter(record).write(Event(wall_time=time.time(), **fields).SerializeToString())
        with naming(self.path), self.path.open("ab", buffering=0) as file:
            start, rest = file.tell(), record.getvalue()
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                file.truncate(start)
                raise
