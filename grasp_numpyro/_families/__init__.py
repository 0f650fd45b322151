"""The response families: their likelihoods, links and augmentations."""
