"""The filters and smoothers, compiled for the host's calls."""

from ..moments.xla import kernel
from ..statespace import dense, smoothing, spectral

dense_filter = kernel()(dense.dense_filter)
dense_smoother = kernel()(smoothing.dense_smoother)
dense_tracks = kernel()(smoothing.dense_tracks)
spectral_filter = kernel()(spectral.spectral_filter)
spectral_smoother = kernel()(smoothing.spectral_smoother)
spectral_state = kernel()(smoothing.spectral_state)
