"""The learners that set their own exploration: `SelfTuning` and `Hedged`."""
