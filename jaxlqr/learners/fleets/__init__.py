"""Learners that control many plants at once."""
