"""The filters and smoothers, compiled for the host's calls."""

from ..moments.xla import kernel
from ..statespace import dense, smoothing, spectral

dense_filter = kernel(threaded=True)(dense.dense_filter)
dense_smoother = kernel(threaded=True)(smoothing.dense_smoother)
dense_tracks = kernel(threaded=True)(smoothing.dense_tracks)
spectral_filter = kernel(threaded=True)(spectral.spectral_filter)
spectral_smoother = kernel(threaded=True)(smoothing.spectral_smoother)
spectral_state = kernel(threaded=True)(smoothing.spectral_state)
