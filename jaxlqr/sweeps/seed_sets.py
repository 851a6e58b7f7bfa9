from jaxlqr.sweeps.plan import absent as absent  # FORWARD
