"""Fits features of the state to logs of systems that share a linear model, but not a force."""

from jaxlqr.pretraining.features.pretrain import FeatureFit as FeatureFit  # FORWARD
from jaxlqr.pretraining.features.pretrain import pretrain_features as pretrain_features  # FORWARD
