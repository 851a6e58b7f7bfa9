from jaxlqr.learners.rivals.adaptive_lqg import AdaptiveLQG as AdaptiveLQG  # FORWARD
