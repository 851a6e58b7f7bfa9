from jaxlqr.learners.rivals.rewards import IntrinsicReward as IntrinsicReward  # FORWARD
