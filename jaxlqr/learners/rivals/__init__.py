"""The field's learners, and the ridge fit that most of them share."""
