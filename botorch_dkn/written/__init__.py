"""Text, numbers and units as people write them, in a table or in an argument."""
