"""Steps a linear system under a fixed policy, fast. It knows nothing of epochs, learners or regret."""
