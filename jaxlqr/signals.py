"""Disturbances and references for a `DrivenPlant`."""

from jaxlqr.model.signals import reference, sinusoid, step

__all__ = ["reference", "sinusoid", "step"]
