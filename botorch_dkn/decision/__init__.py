"""Models, a goal and the trials so far make the next settings. Nothing here keeps state."""
