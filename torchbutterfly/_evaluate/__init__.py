"""Tasks, scores and the verdict on a changed model."""
