"""The signal model and the methods that fit it."""
