"""The interfaces of learners, with exploration schedules and triggers. Each folder holds a family of learners."""
