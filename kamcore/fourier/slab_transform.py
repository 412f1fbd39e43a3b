"""The real Fourier transform of a few slabs in float64, one axis at a time.

That is faster than FFTW's own plans for several axes, unless these are measured, which would make
the rounding vary between runs. It also skips the high indices of the real axis where they are zero.
"""

import threading
from functools import lru_cache

import numpy as np
import pyfftw

from kamcore.fourier.grid import half_shape

_local = threading.local()


class SlabTransform:
    """Unscaled transforms along all axes but the first. Each call overwrites the last one's result.

    The `spectra` hold the first `width` indices of the last axis, and the others are zero.
    """

    def __init__(self, shape: tuple[int, ...], width: int) -> None:
        self.spectra = pyfftw.zeros_aligned((*shape[:-1], width), complex)
        self._values = pyfftw.zeros_aligned(shape, float)
        is_whole = width == half_shape(shape)[-1]
        self._whole = self.spectra if is_whole else pyfftw.zeros_aligned(half_shape(shape), complex)
        axes = range(1, len(shape) - 1)
        self._backward = [_plan(self.spectra, self.spectra, axis, "BACKWARD") for axis in axes]
        self._forward = [_plan(self.spectra, self.spectra, axis, "FORWARD") for axis in axes]
        self._to_real = _plan(self._whole, self._values, -1, "BACKWARD")  # It keeps its input.
        self._from_real = _plan(self._values, self._whole, -1, "FORWARD")

    def to_values(self) -> np.ndarray:
        """Return the values of the `spectra`, which are overwritten."""
        for plan in self._backward:
            plan.execute()
        if self._whole is not self.spectra:
            self._whole[..., : self.spectra.shape[-1]] = self.spectra
        self._to_real.execute()
        return self._values

    def to_spectra(self, values: np.ndarray) -> np.ndarray:
        """Return the spectra of these values. The width must be that of the whole spectrum."""
        self._values[...] = values
        for plan in self._from_real, *self._forward:
            plan.execute()
        return self.spectra


def slab_transform(shape: tuple[int, ...], width: int) -> SlabTransform:
    """Return the calling thread's own transform for values (slabs, *slab shape)."""
    if not hasattr(_local, "transform"):
        _local.transform = lru_cache(maxsize=6)(SlabTransform)
    return _local.transform(shape, width)


def _plan(source: np.ndarray, target: np.ndarray, axis: int, direction: str) -> pyfftw.FFTW:
    return pyfftw.FFTW(source, target, (axis,), f"FFTW_{direction}", ("FFTW_ESTIMATE",))
