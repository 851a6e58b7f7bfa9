"""`Stabilising`, which finds a learner a safe first gain."""
