"""The mathematics of neuromorphic sampling, on NumPy arrays and with no I/O. See docs/python.md."""

from neurofri_hw.fri.bounds import cramer_rao_bound, threshold_bound
from neurofri_hw.fri.encoder import Events, encode, encode_samples, t_transform
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.kernels import SincKernel, SmsKernel
from neurofri_hw.fri.paper import algorithm_1, block_annihilation
from neurofri_hw.fri.recover import recover
from neurofri_hw.fri.signals import BSpline, Dirac, Gaussian, MeasuredPulse, Signal, Spline, TrigPolynomial

__all__ = [
    "BSpline",
    "Dirac",
    "Estimate",
    "Events",
    "Gaussian",
    "MeasuredPulse",
    "Signal",
    "SincKernel",
    "SmsKernel",
    "Spline",
    "TrigPolynomial",
    "algorithm_1",
    "block_annihilation",
    "cramer_rao_bound",
    "encode",
    "encode_samples",
    "recover",
    "t_transform",
    "threshold_bound",
]
