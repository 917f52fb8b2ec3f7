"""The fixed range of each logarithmic axis.

Phoebus cannot scale such an axis by itself: it starts from 0 to 10, whatever the file says, and
draws the 324 decades above the smallest number as a black bar code. PyDM scales to the data, and
needs these ranges only while a plot is empty.
"""

from fofb_service.analysis.gate import curve_frequencies
from fofb_service.config import Config
from fofb_service.measure.sensitivity import HIGHEST_HZ, LOWEST_HZ

Range = tuple[float, float]

_BEAM_ASD: Range = 1e-4, 1e2
"""The range of the beam's spectra in µm/√Hz: from a decade below a BPM's noise, to a line that
would trip the loop."""
_MODE_ASD: Range = 1e-4, 1e3
"""The range of a mode's spectrum in µm/√Hz. A mode gathers the motion of every BPM, so on a large
ring it is ten times that of one."""
_CORRECTOR_ASD: Range = 1e-7, 1e1
"""The range of the correctors' spectra in mA/√Hz. On the demo the slow array's falls from 0.06 to
under 1e-6 at the highest bins."""
_IBM: Range = 1e-3, 1e2
"""The range of the integrated beam motion in µm: from the first bin of a quiet beam, to motion that
would trip the loop."""


def log_ranges(config: Config) -> dict[str, Range]:
    """Return the range for each PV that is a plot's abscissa or its last trace, by its name."""
    nyquist_hz = config.sample_rate_hz / 2
    spectra = config.monitor.resolution_hz, nyquist_hz / config.stream.decimation
    curves = curve_frequencies(config.sample_rate_hz)
    return {
        "FREQ": spectra,
        "FREQ:LOG": spectra,
        "FREQ:CURVE": (float(f"{curves[0]:.3g}"), nyquist_hz),
        "MEASURE:FREQ": (LOWEST_HZ / 2, max(HIGHEST_HZ, nyquist_hz)),
        "BW:MODES": (nyquist_hz / 1e6, nyquist_hz / 5),  # the demo's span 0.009 to 65 Hz
        "ASD": _BEAM_ASD,
        "ASD:LOG": _BEAM_ASD,
        "ASD:MODE": _MODE_ASD,
        "ASD:SLOW": _CORRECTOR_ASD,
        "IBM": _IBM,
    }
