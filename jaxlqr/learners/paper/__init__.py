"""The paper's learner, and the fixed gain that it is set beside."""
