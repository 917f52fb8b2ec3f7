"""The figures of a measurement: the machine against its model, or a mode's S."""

import time
from typing import Any

import numpy as np

from ..arrays import Complexes, Floats, Indices, decibels
from ..config import Plane, format_numbers
from ..machine import Array, ArrayDynamics
from ..machine.bandwidths import slow_correctors
from ..measure import MeasuredResponse, MeasuredSensitivity, Measurement
from ..measure.bands import band_of, bands
from .page import COLOURS, Picture, Section, label, panels, picture

GREY, ORANGE, BLUE, _ = COLOURS
_MOST_NAMED = 12  # more labels than this would hide the plot


def measurement_section(plane: Plane, result: Measurement, name: str) -> Section:
    facts = {
        "File": name,
        "Measured": time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(result.time)),
        "Excitation": f"{result.seconds:g} s, adding {result.added_um:.2g} µm RMS at the worst BPM",
    }
    if isinstance(result, MeasuredSensitivity):
        facts |= {"Gain set": result.gains_id}
        return Section(f"Sensitivity of mode {result.mode} in {plane}", facts, [_loop(result)])
    pictures = [_matrix(result), _gains(result), _dynamics(result)]
    return Section(f"Response in {plane}", facts | _facts(result), pictures)


def _arrays(result: MeasuredResponse) -> dict[int, Array]:
    """Return the measured machine's arrays in which a corrector was excited, by their indices."""
    arrays = enumerate(result.machine.arrays)
    return {i: array for i, array in arrays if (array.correctors & result.excited).any()}


def _facts(result: MeasuredResponse) -> dict[str, str]:
    def lags(array: ArrayDynamics) -> str:
        return " and ".join(f"{hz:.4g} Hz" for hz in array.corners_hz)

    now, before = result.machine.dynamics, result.dynamics_before
    estimate = "Gains fitted to the old matrix explain the data"
    if result.from_data:
        estimate = f"The data's own elements count for {result.from_data:.0%}, and gains the rest"
    facts = {
        "Suspects": result.suspects or "None",
        "Change of the matrix": f"{result.change:.2%}",
        "Estimate": estimate,
        "Uncertainty": f"{result.uncertainty:.2%}, against {result.unconstrained_uncertainty:.2%} "
        "from the data alone",
        "Delay": f"{now.describe_delay('.2f')}; the model had {before.describe_delay('.4g')}",
    }
    for index, array in _arrays(result).items():
        measured, model = lags(array.dynamics), lags(before.arrays[index])
        facts[f"Lags of the {array.name} array"] = f"{measured}; the model had {model}"
    if result.gains_id:
        peak = f"{result.peak_db:.2f} dB" if np.isfinite(result.peak_db) else "Unstable"
        facts["Peak of S on this ring"] = f"{peak}, with gain set {result.gains_id}"
    if not result.excited.all():
        numbers = format_numbers((np.flatnonzero(~result.excited) + 1).tolist())
        facts["Not excited"] = f"Correctors {numbers} keep their old values"
    return facts


def _matrix(result: MeasuredResponse) -> Picture:
    figure, (whole, change, elements, strengths) = panels(2, 2)
    measured = np.where(result.excited, result.machine.response, np.nan)
    _map(figure, whole, measured, "Measured")
    _map(figure, change, measured - result.before, "Measured less the model")

    old, new = result.before[:, result.excited], measured[:, result.excited]
    elements.plot(old.ravel(), new.ravel(), ".", markersize=2, color=BLUE, rasterized=True)
    elements.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    label(elements, "Measured (mm/A)", "Model (mm/A)", "Every element")
    elements.margins(0.03)
    for name, matrix, colour, line in [
        ("Model", old, GREY, "-"),
        ("Data alone", result.unconstrained[:, result.excited], ORANGE, "-"),
        ("Estimate", new, BLUE, "--"),
    ]:
        values = np.linalg.svd(matrix, compute_uv=False)
        values = values[values > 1e-9 * values[0]]
        strengths.semilogy(np.arange(len(values)) + 1, values, line, color=colour, label=name)
    label(strengths, "Singular value (mm/A)", "Mode", "The modes' strengths")
    return picture(
        figure,
        "The matrix against the model",
        "Grey columns were not excited. Errors of gain show as stripes in the difference, and a "
        "reversed device as a second diagonal among the elements. Noise blurs the weakest modes of "
        "the data alone, which is why the estimate keeps to the old matrix where it can.",
    )


def _map(figure: Any, axes: Any, matrix: Floats, title: str) -> None:
    top, (bpms, correctors) = float(np.nanquantile(np.abs(matrix), 0.99)) or 1.0, matrix.shape
    extent = 0.5, correctors + 0.5, bpms + 0.5, 0.5
    style = {"cmap": "RdBu_r", "aspect": "auto", "interpolation": "nearest", "extent": extent}
    axes.set_facecolor("#999")
    figure.colorbar(axes.imshow(matrix, vmin=-top, vmax=top, **style), label="mm/A", extend="both")
    label(axes, "BPM", "Corrector", title)


def _gains(result: MeasuredResponse) -> Picture:
    figure, both = panels(2)
    sides = {"BPM": result.bpm_gains, "Corrector": result.corrector_gains}
    for (kind, gains), axes in zip(sides.items(), both, strict=True):
        numbers = np.arange(len(gains)) + 1
        usual = float(np.nanmedian(gains)) if np.isfinite(gains).any() else 1.0
        odd = np.abs(gains - usual) > 0.3 * abs(usual)
        axes.axhline(1, color=GREY, linewidth=0.8)
        axes.plot(numbers[~odd], gains[~odd], ".", color=BLUE)
        axes.plot(numbers[odd], gains[odd], "o", color=ORANGE)
        _name_points(axes, numbers[odd], gains[odd])
        label(axes, "Gain over the model's", kind, f"{kind}s")
        axes.margins(0.03, 0.08)
    return picture(
        figure,
        "The devices' gains",
        "The beam shows only the product of a BPM's gain and a corrector's, so the usual BPM's is "
        "taken as 1. Swapped devices are first put back.",
    )


def _dynamics(result: MeasuredResponse) -> Picture:
    figure, (size, phase, bandwidths, latencies) = panels(2, 2)
    machine, before = result.machine, result.dynamics_before
    live, corrector_hz = result.excited & ~machine.dead_correctors, result.corrector_hz
    slow, numbers = slow_correctors(machine, live), np.arange(len(live)) + 1
    named: set[str] = set()

    def draw(angles: Floats, lags: Complexes, name: str, **style: Any) -> None:
        hz = angles * before.sample_rate_hz / (2 * np.pi)
        for axes, values in [
            (size, decibels(lags)),
            (phase, np.degrees(np.unwrap(np.angle(lags)))),
        ]:
            for line in axes.semilogx(hz, values.T, **style)[: name not in named]:
                line.set_label(name)
        named.update([name] * len(lags))

    top = 0.0
    for index, array in _arrays(result).items():
        band, own = band_of(index, bands(before)), live & array.correctors
        angles, top = 2 * np.pi * np.geomspace(band.low, band.top, 200), max(top, band.top)
        # The delay is taken out, as it would hide the rest of the phase.
        advance = np.exp(1j * angles * array.dynamics.delay_samples)
        each = machine.corrector_responses(angles) * advance
        draw(angles, each[own & ~slow], "Correctors", color=BLUE, linewidth=0.5, alpha=0.5)
        draw(angles, each[own & slow], "Slow ones", color=ORANGE, linewidth=1)
        model = before.responses(angles)[[index]] * advance
        draw(angles, model, "The model", color="black", linestyle="--")
    label(size, "Gain (dB)")
    label(phase, "Phase beyond the delay (degrees)")

    bandwidths.plot(numbers[~slow], corrector_hz[~slow], ".", color=BLUE)
    bandwidths.plot(numbers[slow], corrector_hz[slow], "o", color=ORANGE)
    _name_points(bandwidths, numbers[slow], corrector_hz[slow])
    label(bandwidths, "Bandwidth at −3 dB (Hz)", "Corrector")
    bandwidths.set_ylim(bottom=0)
    delays = -np.angle(machine.bpm_responses(np.array([np.pi * top]))[:, 0]) / (np.pi * top)
    latencies.plot(np.arange(len(delays)) + 1, delays - np.median(delays), ".", color=BLUE)
    label(latencies, "Latency beyond the usual one (samples)", "BPM")
    for axes in (bandwidths, latencies):
        axes.margins(0.03, 0.08)
    caption = "From each corrector's output to the BPMs. "
    if not machine.devices:
        caption += "Each array's delay and lags explain the data, so its curves coincide."
    return picture(figure, "The dynamics", caption.strip())


def _name_points(axes: Any, numbers: Indices, values: Floats) -> None:
    """Label the points with their numbers, if they are few, with neighbours at different
    heights."""
    for i in range(len(numbers) if len(numbers) <= _MOST_NAMED else 0):
        offset = 3, 4 + 10 * (i % 4)
        axes.annotate(str(numbers[i]), (numbers[i], values[i]), offset, textcoords="offset points")


def _loop(result: MeasuredSensitivity) -> Picture:
    figure, (whole, apart) = panels(2)
    bars = [result.error_db, decibels(1 + result.error / np.abs(result.S).clip(1e-12))]
    style = {"fmt": "o", "markersize": 3, "capsize": 2, "color": BLUE, "label": "Measured"}
    views = {"S (dB)": 0 * result.model_db, "Less the model (dB)": result.model_db}
    for axes, (y, offset) in zip((whole, apart), views.items(), strict=True):
        axes.semilogx(result.hz, result.model_db - offset, color=GREY, label="Model")
        axes.errorbar(result.hz, result.db - offset, bars, **style)
        label(axes, y)
        axes.margins(x=0.03)
        # One long bar must not flatten the rest.
        shown = np.concatenate([result.db - offset, result.model_db - offset])
        spare = 0.1 * np.ptp(shown) + 2 * np.median(result.error_db)
        axes.set_ylim(shown.min() - spare, shown.max() + spare)
    return picture(
        figure,
        "The sensitivity against the model",
        "The share of a disturbance along this mode that stays in it. Together the bars hold the "
        "true curve with 99.7 % confidence.",
    )
