"""What theory predicts of a learner on a plant, without simulation."""
