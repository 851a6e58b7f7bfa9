from jaxlqr.learners.rivals.rewards import LagLQ as LagLQ  # FORWARD
