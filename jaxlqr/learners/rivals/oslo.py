from jaxlqr.learners.rivals.rewards import OSLO as OSLO  # FORWARD
