"""Fast orbit feedback: gain design, the DSP runtime and its driver, and live spectra.

The commands, configuration keys, PVs and file formats are the public interface. Every Python
module is internal, and may change in any release.
"""
