"""Preparing a machine: `doctor` and `fetch`."""

from dataclasses import dataclass
from pathlib import Path

from changen.api.job import job
from changen.common.processes.signals import on_stop, stop_now
from changen.detectors.settings import FetchSettings
from changen.diagnosis.findings import Diagnosis
from changen.diagnosis.run import diagnose
from changen.diagnosis.settings import DoctorSettings


@job(DoctorSettings)
def doctor(settings: DoctorSettings) -> Diagnosis:
    """Check each job on this machine against its CPU, and find the quickest flags."""
    with on_stop(stop_now):
        return diagnose(settings)


@dataclass(frozen=True)
class FetchResult:
    cache: Path  # Hugging Face's
    encoders: list[str]


@job(FetchSettings)
def fetch(settings: FetchSettings) -> FetchResult:
    """Download all that the bundled models need, for machines that have no network."""
    from huggingface_hub import constants

    from changen.detectors.encoders.pinned import PINS, pinned_weights

    names = list(dict.fromkeys([*PINS, *(settings.encoder or ())]))
    for name in names:
        if name in PINS:
            pinned_weights(name, mend=True)
        else:
            from changen.detectors.encoders.backbone import Backbone
            from changen.detectors.encoders.encoder import PRETRAINED

            Backbone(name, 8, PRETRAINED)  # only loading it shows which files it takes
    return FetchResult(Path(constants.HF_HUB_CACHE), names)
