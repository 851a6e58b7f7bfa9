"""The field's learners, and the ridge fit that they share."""
