"""What the data allow a plant to be, and what follows for a gain. Several learners build on this."""
