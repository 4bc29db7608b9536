"""The interfaces that a format implements, and the code that all readers share."""
