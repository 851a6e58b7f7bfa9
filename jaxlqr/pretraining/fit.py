from jaxlqr.pretraining.bases.fit import Fit as Fit  # FORWARD
