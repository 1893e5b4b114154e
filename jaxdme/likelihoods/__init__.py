"""The probability of data, from a filter that a method supplies."""
