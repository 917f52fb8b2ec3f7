"""The keys of the emulator's ring. The IOC never reads them."""

from pydantic import Field

from .values import Table


class EmulatorConfig(Table):
    """The stand-in ring."""

    seed: int | None = Field(None, ge=0)
    """Makes a run repeatable."""
    vibration: float = Field(1.0, ge=0, le=1e5)
    """Scale of the moving disturbance, which is about 1 µm RMS at 1; 0 for none."""
    bpm_noise_um: float = Field(0.1, ge=0, le=1e5)
    """RMS of the BPMs' own noise."""
    offset_um: float = Field(0.0, ge=0, le=1e5)
    """Largest value of a static orbit distortion, made by random kicks."""
    plant_gain: float = Field(1.0, ge=-1000, le=1000)
    """The ring's true response, as a multiple of the matrix."""
