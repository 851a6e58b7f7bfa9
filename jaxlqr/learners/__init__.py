"""The learner interface, the learners and their exploration schedules."""
