"""`fofb spectra`: the live estimator, over a file."""

from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import FofbError
from ..files import replacing
from ..formats import Recording, open_recording
from ..formats.recordings.channels import is_numbered
from ..monitor import recording_spectra
from ..monitor.welch import segment_length
from .common import Arguments, check_output


def spectra(arguments: Arguments) -> None:
    """Compute the spectra of a recording, in the same way as the IOC does for the live beam.

    The recording is an array of samples × channels. For each channel, the command finds the
    amplitude spectral density (ASD) and the integrated beam motion (IBM). Give `-o` for the
    numbers, `--plot` for a picture, or both.
    """
    outputs = [path for path in (arguments.output, arguments.plot) if path]
    if not outputs:
        raise FofbError("give -o for the numbers, --plot for a picture, or both")
    for output in outputs:
        check_output(output, arguments.input)
    if arguments.plot and arguments.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise FofbError(f"--plot takes a .png, .svg or .pdf file, not {arguments.plot}")
    with open_recording(arguments.input, arguments.variable) as recording:
        rate_hz = recording.rate_hz if arguments.rate is None else arguments.rate
        if rate_hz is None:
            raise FofbError(f"{recording.name} does not state its sample rate: give --rate")
        length = segment_length(rate_hz, arguments.resolution)
        recording = recording.oriented(lambda samples, _: samples >= length)
        result = recording_spectra(recording, rate_hz, arguments.resolution)
    bins, channels = result["asd"].shape
    if arguments.output:
        names: dict[str, Any] = {"channels": recording.channels} if recording.channels else {}
        with replacing(arguments.output) as file:
            np.savez(file, allow_pickle=False, format_version=1, **result, **names)
    if arguments.plot:
        _plot(arguments.plot, result, recording)
    written = " and ".join(map(str, outputs))
    units = sorted(set(np.atleast_1d(recording.units).tolist()) - {""})
    print(
        f"wrote {written}: {bins} bins x {channels} channels, sampled at {rate_hz:g} Hz"
        + f", in {' and '.join(units)}" * bool(units)
    )


def _plot(path: Path, result: dict[str, Floats], record: Recording) -> None:
    """Draw the spectra into `path`, without the channels that have only NaN.

    Many channels are grouped by kind, if they have kinds.
    """
    from ..report.spectra import MOST_CURVES, draw_spectra  # slow to import

    live = np.flatnonzero(np.isfinite(result["ibm"][-1]))
    names = [record.channels[i] if record.channels else f"channel {i + 1}" for i in live]
    drawn = result | {key: result[key][:, live] for key in ("asd", "ibm")}
    figure = draw_spectra(drawn, names if is_numbered(record) or len(live) <= MOST_CURVES else None)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
