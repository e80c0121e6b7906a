"""One trainer, and one recipe a network."""
